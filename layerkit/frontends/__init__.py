"""The four APIs: blocking, asyncio, Twisted and the simulator's; and the monitor's web pages.

What a channel does is in `layerkit.api`. How it waits is written once, as coroutines: `channel` has
the general ones, and `features` builds `request`, `submit` and the like on them. An API is a
`Driver`, which says how to sleep and where the node runs, and a class that offers those coroutines
in its own form. asyncio offers them as they are, and Twisted as Deferreds. The blocking API and the
simulator run them to their end, since their sleeps never suspend: one blocks the thread, and the
other runs the simulation.

A new feature needs no change here: its layer takes a `Call` and sends up an `Indication`.
"""
