"""LiveFeeds: content-based publish/subscribe in which a message visits only nodes that want it.

The design is that of Pedro Rafael Pereira Martins, "Um Algoritmo de Disseminação Filtrada baseado
em Super Nós e na Redundância de Filtros", Universidade Nova de Lisboa, 2011.

The idea
--------

If a publisher knows every node's filter, it can work out who wants a message and build a tree of
just those nodes, with no broker and no routing tables. The price is a full view: every join must be
told to every member, so the cost follows the rate of joins. But many nodes have the same filter.
So only one node for each distinct filter, its *super node*, has to be in the view. The others are
its *sub nodes*, and come and go without the rest of the group hearing of it.

The parts
---------

    filtered-broadcast   broadcast/   sends a publication down a tree of matching members
    feed-repair          repair.py    recovers missed publications from other nodes' histories
    supernode            supernode/   decides whether this node is a super node or a sub node
    full-view            full_view/   keeps the view: every member, with its filter
    courier              link/        acknowledges datagrams, and reports peers that do not answer

`feed-repair` and `supernode` are optional. The layers meet only through the local events of
`events.py`. One of those hands the layers above the `MemberView` of `view.py`, which they read
and `full-view` writes.

Addresses are hashed to keys on a ring, and everything is broadcast by a *tree of ranges*. A node
that is responsible for a range of keys cuts the members in it into `fanout` equal parts, and makes
the first member of each part responsible for the rest of that part. The root starts at a random
key, so each tree is different and the work of relaying is spread evenly.

A join
------

1. The joiner asks its contact for the super node of its filter. If there is one, the joiner becomes
   its sub node, and that is all.
2. If there is none, the joiner becomes the super node. It downloads the view from one member, and
   sends its own entry to the *sequencer* of its slice of the ring.
3. The sequencer collects joins and departures into a numbered batch, and sends that down a tree of
   all members. The joiner is ready when its entry comes back to it in a batch.

A successor's entry repeats a filter that all members have, so batches name that by its digest.

Nothing here needs agreement. Entries have versions and the highest wins, so views that have applied
the same batches are equal, in whatever order those came. Two super nodes that arise for one filter
both work, and merge when they see each other.

A message
---------

1. A publisher that has no view submits the publication to its super node.
2. The root looks up the members whose filters match, and starts a tree of ranges over those only.
   It tells each child how many matches it sees in the child's range. A child that sees fewer has a
   stale view and hands the range back. The sender also takes back the range of a child that does
   not answer.
3. Each super node passes the publication along the *chain* of its sub nodes, each to the next. So
   its own upload is one copy, however many sub nodes it has.

Repair
------

- Views: members compare *vector stamps*, which count the batches applied from each sequencer, and
  send each other the missing batches. If that does not make the views equal, they are downloaded
  and merged. A member that cannot be reached is reported gone, and refutes that if it is alive.
- Super nodes: when keep-alives stop, the sub nodes take turns to replace the super node. The first
  in line are *standbys*, which are in the view already and get a faster heartbeat.
- Publications: those sent while a filter has no super node miss its sub nodes. So nodes keep a
  history, and compare it with nodes that should have the same publications. A node sees only some
  of each publisher's sequence numbers, so it cannot tell a loss from a gap in them: it must ask
  what a peer has that matches its filter.
"""

LAYERS = {
    "filtered-broadcast": "broadcast.layer:FilteredBroadcast",
    "feed-repair": "repair:FeedRepair",
    "supernode": "supernode.layer:Supernode",
    "full-view": "full_view.layer:FullView",
}
