"""The layers that reach the network. One of them stands at the bottom of every stack.

A node has one address and, for each transport, one socket that all of its channels share.
Channels find their counterparts on other nodes by name. `tcp` gives reliable, ordered links with
flow control (see its package); `udp` gives bare datagrams and a one-hop broadcast, and leaves
the rest to the link layers above it.
"""

LAYERS = {"tcp": "tcp.layer:Tcp", "udp": "udp:Udp"}
