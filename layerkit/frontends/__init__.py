"""The blocking, asyncio and Twisted APIs on real sockets, and the monitor's web pages.

What a channel does is in `layerkit.api`. These modules add only the waiting and the threads.
"""
