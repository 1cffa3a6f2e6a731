"""Reliable, ordered links over datagrams.

A `FifoLink` to each peer has an `Outbound` and an `Inbound` stream of numbered segments.
Acknowledgements are selective, loss is detected by time as in RACK, and `Congestion` sets the
window. Channels that share the session share these streams, and so keep one order among them;
each has a `Binding` to the link, which is opened and closed by itself.
"""
