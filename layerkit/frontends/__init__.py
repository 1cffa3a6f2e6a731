"""The blocking, asyncio and Twisted APIs on real sockets, and the monitor's web pages.

What a channel does is in `layerkit.api`. How it waits, runs callbacks and closes is written once,
as coroutines, in `waiting`. An API is a `Driver`, which says how to sleep and where the node runs,
and a few methods that offer those coroutines: asyncio as they are, Twisted as Deferreds, and the
blocking API run to their end, since its sleep blocks the thread and never suspends.

To add a call that waits, write it in `WaitingChannel` with `_until` or `_result`. To add a
callback, `check` it and `add` a `Call` to the channel's `Callbacks`.
"""
