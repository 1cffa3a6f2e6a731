"""The real runtime, on Twisted, and the three front doors over it."""
