"""Addresses, payloads, the event codec and framing. Nothing here does I/O."""
