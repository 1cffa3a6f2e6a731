"""Function calls for each message, at both ends together. Unlike a time, this has no noise.

`python -m benchmarks.calls STACK SHAPE` prints the profile of one case.
"""

import asyncio
import cProfile
import pstats
import sys

from .shapes import CASES, open_channel, receive_all, send_all, subscribe

COUNT = 20_000


async def profile(stack, shape, profiler=None):
    async with (
        open_channel(stack, shape) as sender,
        open_channel(stack, shape, sender.address) as receiver,
    ):
        subscribe(receiver, shape)
        await receiver.ready(30)
        await asyncio.sleep(0.3)
        with profiler or cProfile.Profile() as profiler:
            sending = send_all(sender, shape, COUNT, receiver.address)
            await asyncio.gather(sending, receive_all(receiver, COUNT))
    return profiler


def measure():
    for stack, shape in CASES:
        calls = pstats.Stats(asyncio.run(profile(stack, shape))).total_calls
        yield f"`{stack}`, {shape}", f"{calls / COUNT:.0f} calls", ""


if __name__ == "__main__":
    pstats.Stats(asyncio.run(profile(*sys.argv[1:]))).sort_stats("tottime").print_stats(30)
