"""`make bench`, or `python -m benchmarks [GROUP]...`. See docs/measurements.md."""
