"""Who is there, calls between members, and state for latecomers: the top of the `cluster` stack.

None of the three layers needs agreement, so all go on working in any partition.

- `presence` keeps the whole member list on every node, with each member's `meta`.
- `retain` keeps a copy of every member's retained values on every node, for as long as that member
  is in the view.
- `rpc` matches replies to requests, and ends a request whose peer has gone.

Each talks to its peers by unicast, so it works over any stack that has that.
"""

LAYERS = {
    "rpc": "rpc:Rpc",
    "retain": "retain.layer:Retain",
    "presence": "presence.layer:Presence",
}
