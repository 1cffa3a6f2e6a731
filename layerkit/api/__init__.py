"""What nodes and channels do for an application, short of waiting.

The three APIs in `frontends`, and the simulator, are thin layers over this. Nothing here waits or
does I/O.
"""
