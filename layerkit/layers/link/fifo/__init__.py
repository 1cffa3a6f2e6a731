"""The `fifo` layer: a `Link` to each peer, with an `Outbound` and an `Inbound` stream."""
