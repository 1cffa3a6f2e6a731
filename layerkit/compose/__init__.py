"""Which stacks can work, and what they promise, judged from what their layers declare."""
