"""The two overlays, each of which gives a member partial views of the others.

`asymmetric` sorts the members that it knows by whether a route to them is cached, and sends almost
nothing. `symmetric` keeps a few mutual neighbours, which bounds how many members depend on any one,
and pays with a handshake for each change. Both extend `base`, and keep their members in `views`.
"""
