"""Semantic gossip: epidemic broadcast that sheds obsolete messages under congestion.

After Formigo, Pereira and Rodrigues, "Difusão Probabilista com Fiabilidade Semântica" (2002).

In an epidemic broadcast each node passes a new message to a few others, chosen at random. That
survives crashes well, and overload badly: when buffers fill, messages are dropped at random, and
then hardly any reaches everyone. But in many feeds a message makes an earlier one with the same
key obsolete. If a full buffer drops those first, the messages that still matter get through.

The work is divided among four layers, top first:

- `gossip` numbers each message, wraps it in a `Rumor` and spreads it. It delivers each rumor
  once, and never an older value of a key after a newer one.
- `repair` keeps recent rumors, exchanges digests of them with neighbours, and fetches what is
  missing. This turns "nearly everyone" into "everyone".
- `lpbcast` keeps a small random view of the group, which is all that the two above know of it.
- `semantic` has a buffer for each neighbour whose link is blocked, and purges it. The transport's
  window is kept small so that a backlog builds up here, where it can be purged, and not in a
  socket, where it cannot.

With `push: payloads` every relay forwards the whole rumor, as in the paper, and a node gets about
`fanout` copies. With `push: ids` only the first sender does. Relays announce the number in a
`Have`; a node that lacks it sends one `Want`, and gets the rumor and then a `Served`:

    A --Rumor--> B --Have--> C
                 B <--Want-- C
                 B --Rumor, Served--> C --Have--> ...

With `push: tree` the links over which a sender's message was fetched become its tree, after Leitão,
Pereira and Rodrigues, "Epidemic Broadcast Trees" (2007). Its later messages go down the tree in a
`Push`, many to one under load, and are announced lazily. `trees.py` says how a tree grows and
mends. Unlike in Plumtree there is one for each sender, so that senders do not prune each other's
links, and it starts with no links and not with all, so that no payload is ever flooded.

A message is named by its sender's address, the sender's incarnation and a sequence number, so a
restarted node's numbers are never taken for duplicates.
"""

LAYERS = {
    "gossip": "gossip:Gossip",
    "repair": "repair:Repair",
    "lpbcast": "lpbcast.layer:Lpbcast",
    "semantic": "semantic:Semantic",
}
