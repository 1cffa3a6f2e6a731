"""A live page about one node. Only `server` and `metrics` need the `monitor` extra."""
