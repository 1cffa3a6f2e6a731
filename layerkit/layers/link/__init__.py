"""Layers that improve a link. Each works on any `Sendable`, above either transport."""

LAYERS = {
    "fifo": "fifo.layer:Fifo",
    "frag": "frag:Frag",
    "compress": "compress:Compress",
    "secure": "secure:Secure",
    "loopback": "loopback:Loopback",
    "rate-limit": "rate_limit:RateLimit",
    "heartbeat": "heartbeat:Heartbeat",
}
