"""DIMI: one producer's stream, relayed to many consumers along a tree that they form themselves.

The design is that of Maurício Coutinho Moraes, "DIMI: um Disseminador Multicast de Informações
para a Arquitetura ISAM" (master's thesis, UFRGS, 2005). It is application-level multicast: every
edge of the tree is an ordinary unicast link. The repair of lost messages is layerkit's addition.

Terms
-----

unit        One layerkit node (a Dissemination Unit). It can be in any number of channels.
member      A unit's place in one channel, named `host:port/name`. The name is the unit's own, so
            the members of one channel need not agree on it.
root        The member at which messages enter the tree. Normally the producer is there too.
descriptor  The channel's identity and the settings that its creator chose. A child gets it from
            its parent. Its random incarnation number tells a restarted producer from the old one.
base, node  A base is a fixed unit that serves the mobile units, or nodes, of its cell.

The layers
----------

    mobility/    bases and nodes: disconnection and handover
    stream/      sequence numbers, order, repair, back-pressure
    discovery/   finds members, or any other resource, in nearby cells
    tree/        parents and children: joining, failure detection, optimisation
    codecs/      the `filters` layer: compression, agreed for each connection

None imports another. They share `events` (within a unit), `wire` (between units), `names`,
`errors`, `member_state`, and `unit`, which holds what is common to all the channels of one unit.

The split that matters most is between `tree` and `stream`. The tree says who the parents and
children are, and may change that at any moment without regard for messages in flight. The stream
makes each such change harmless, always in the same way: a member asks a new parent for the stream
from the first sequence number that it lacks. So a crash, a move to a better parent, a handover and
a reconnection all use one recovery path.

A join
------

A newcomer may start at any member, which spares the root when a crowd arrives. It probes its
contact (`Ask`, answered by `Info`), then the contact's parents and children, and steps to the
nearest of them until no step brings it nearer. It asks that member to be its parent (`Attach`,
answered by `Accept` or `Decline`), and backtracks if it is declined. The walk takes several round
trips, so the first member found with room serves as a temporary parent meanwhile.

Each member knows its root path, the list of its ancestors, and declines any of them as a child.
That prevents most cycles. Those that form through simultaneous moves are broken when a member finds
itself in its parent's root path, or among the members that a message has passed through.

A message
---------

The root numbers the message and appends it to a bounded buffer. So does every member that receives
it, in order. A child has no queue of its own, only a cursor into that buffer, which advances while
the child's link is writable; the local application is one more cursor. A slow reader therefore
costs no memory and delays nobody. If it falls out of the buffer, it is told of the gap.

`Progress` reports travel towards the root and are merged at each hop. From them the root learns
whether most consumers are behind, in which case `send` waits, and whether every member has every
message, which `close` waits for.

A repair
--------

A broken link is noticed at once, and a silent parent by its missed heartbeats. The orphan keeps its
subtree, joins again through the members that it knows, and sends `Fetch` to its new parent. A hole
in the sequence is requested with `Refetch`. A lost last message leaves no hole, so parents also
announce how far the stream goes (`Span`). A parent answers `Skip` for what it cannot send. If it
joined too late ever to have had those messages, the child asks the root. What nobody has becomes a
`Gap` notice, and the stream goes on.

A handover
----------

A node is always a leaf, because a subtree would suffer from each of its moves. It asks its base to
join the channel for it (`Enter`), and becomes the base's child. To move, it does the same at the
new base while it still reads from the old one, and leaves the old one when the new one has caught
up: make before break. If it disconnects instead, its base stays in the channel and keeps buffering.

A producer at a node cannot be the root, for the same reason. The base at which it created the
channel is the root and acts as its home agent. The node uploads each message to it, through
whichever base it is visiting, and keeps the message until the root acknowledges it.
"""

LAYERS = {
    "mobility": "mobility.layer:MobilityLayer",
    "stream": "stream.layer:StreamLayer",
    "discovery": "discovery.layer:DiscoveryLayer",
    "tree": "tree.layer:TreeLayer",
    "filters": "codecs.layer:FiltersLayer",
    "diff": "codecs.layer:DiffLayer",
    "zip": "codecs.layer:ZipLayer",
}
