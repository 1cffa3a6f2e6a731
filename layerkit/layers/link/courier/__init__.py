"""`courier`: acknowledged datagrams with no connection set-up.

It borrows TCP's selective acknowledgements (RFC 2018), timestamps (RFC 7323) and congestion
window, and leaves out the handshake, the byte stream and the ordering.

In place of a connection there is a one-way *transfer*. The sender starts one, under a random id,
when it has an event for a peer, and forgets it as soon as everything is acknowledged. The receiver
learns of it from its first segment, and forgets it once it has been idle for a while. So an idle
peer costs nothing, which suits a node that sends a few packets to each of thousands.

`segments` has the wire format and the two ends of a transfer. `layer` has the timers, the limits
on memory and the reports of failure.
"""
