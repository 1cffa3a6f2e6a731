"""Nodes and channels as applications see them. Every front door, and the simulator, is thin
over this. Nothing here waits or does I/O."""
