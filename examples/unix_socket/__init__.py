"""A transport over Unix sockets, written with layerkit's public names alone."""
