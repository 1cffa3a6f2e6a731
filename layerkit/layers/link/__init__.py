"""Layers that improve a link. Each works on any `Sendable`, above either transport.

Each does one job, and they meet only through the common events. `fifo` makes a link reliable and
ordered, and `frag` lets it carry large events; together over `udp` they do what `tcp` does.
`courier` is reliable without order or a handshake, for nodes that speak briefly to many peers.
`secure` and `compress` wrap each event in one of their own. `heartbeat` reports silent peers,
`rate-limit` paces a sender, and `loopback` returns a node's messages to itself.
"""

LAYERS = {
    "fifo": "fifo.layer:Fifo",
    "courier": "courier.layer:Courier",
    "frag": "frag:Frag",
    "compress": "compress:Compress",
    "secure": "secure.layer:Secure",
    "loopback": "loopback:Loopback",
    "rate-limit": "rate_limit:RateLimit",
    "heartbeat": "heartbeat:Heartbeat",
}
