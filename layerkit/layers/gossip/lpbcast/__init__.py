"""Membership by partial views.

A node's *view* is its few neighbours. Views are symmetric, as HyParView's active views are, so a
failed link is noticed at both ends and TCP connections last. The *passive view* holds other
members, from which a short view is filled again.

A joiner sends a `NeighbourRequest` to its contact. A contact with room accepts it. A full one
starts random walks (`ForwardJoin`), and the node at the end of each takes the joiner in place of
a neighbour, which then links to the joiner too; so the graph stays connected. Joins and leaves
are piggybacked on other traffic, as in lpbcast.
"""
