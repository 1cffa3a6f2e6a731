"""Mobile ad hoc networks: source routing, overlays on top of it, and random-walk publish/subscribe.

The routing is Dynamic Source Routing (D. Johnson, Y. Hu and D. Maltz, RFC 4728, 2007). The overlays
and the walks are DSR-WALK: José Pedro Santos Manso Côrte-Real, "Sistema probabilista de
edição-subscrição para redes móveis ad hoc", Universidade de Lisboa, 2007.

The idea
--------

Each node hears only its neighbours, and those change as it moves. Any structure that has to be kept
correct, such as a routing table or a multicast tree, then costs traffic even when nobody sends. So
these layers keep only soft state, which they pick up from passing packets and allow to expire.
The expensive operation is a route discovery, which floods the network. The layers above DSR
therefore ask it which routes it has already (`RouteQuery`), and prefer to talk to those nodes.

The parts
---------

    walk-pubsub           walk/       publish/subscribe among the members of an overlay
    asymmetric-overlay    overlay/    partial views of the members, which follow the route cache
    symmetric-overlay     overlay/    the same, with small views that are kept mutual
    flood                 flood.py    broadcast: a node repeats what it has not heard often enough
    dsr                   dsr/        unicast and multicast over many hops

Every node runs `dsr` and relays for the others. Only *members* run an overlay and `walk-pubsub`.
The layers meet through the events of `events.py` and the common ones.

A unicast
---------

The sender puts the whole route in the packet, so relays need no tables. With no route in its cache,
it holds the packet in the send buffer and broadcasts a route request: first to its neighbours only,
and then through the network. The request records the path that it takes, and the target, or a node
that has a route to the target, sends that path back in a route reply. Every node that relays or
overhears a packet caches the links in it.

A join
------

The joiner sends a request to its contact, which starts random walks through the overlay. The
members on those walks add the joiner to their views, and tell it of other members. Each member has
an *active view* of members to which it has routes, and a *passive view* of others that it knows.

A publication
-------------

A subscriber advertises its filter to some other members, its *holders*. A publication takes a
random walk through the overlay, and once the walk has met a holder, a copy is routed to the
subscriber. Neither side floods: two modest random subsets of the members very probably intersect.
`walk/model.py` says how probably, and so chooses the length of the walk.

A stream
--------

A walk for each publication costs more than a flood. So on a shared medium a steady publisher walks
only now and then, and the holders on those walks report their subscriptions to it. It sends its
publications straight to the subscribers (`walk/stream.py`), and `dsr` carries the copies as one
packet down a tree that it draws from its cache (`dsr/multicast.py`). No node keeps the tree.

Repair
------

- Routes: each hop is confirmed, by the radio or by `dsr`'s own acks. A node whose next hop fails
  sends a route error to the source, and *salvages* the packet by another route.
- Views: a member that cannot be reached is set aside as lost, and probed now and then, which heals
  partitions.
- Subscriptions expire unless they are refreshed. A walk whose step fails takes another.
- A subscriber that a stream finds late, or loses for a while, is sent what it has missed. Nothing
  else is repaired end to end. Delivery is best effort, and never twice (`best_effort.py`).
"""

LAYERS = {
    "dsr": "dsr.layer:Dsr",
    "flood": "flood:Flood",
    "asymmetric-overlay": "overlay.asymmetric:AsymmetricOverlay",
    "symmetric-overlay": "overlay.symmetric:SymmetricOverlay",
    "walk-pubsub": "walk.layer:WalkPubSub",
}
