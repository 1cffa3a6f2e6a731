"""Dynamic Source Routing (RFC 4728), with a wire format of its own."""
