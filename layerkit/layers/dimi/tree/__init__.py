"""Builds and maintains the multicast tree: who is whose parent.

Each module uses only those listed after it.

    layer        hands each event to the part that deals with it
    joiner       finds a first parent, and another after a failure
    optimiser    moves to better parents, swaps with their children, and adds redundant ones
    search       the walk from member to nearer member, which both of those use
    admission    answers other members' probes and requests to become a child
    flood        forwards messages when there is no `stream` above
    member       the state that all of the above share, and the channel's beginning and end
    local_members
                 the unit's members, indexed by the channels that they are in
    requests     the `Attach` requests that await an answer
    neighbours   parents, children, heartbeats and the root path
    prober       measures the distance to other members, and remembers some of them
    router       sends an event to a member, whether remote or in this unit
    settings     the layer's parameters
    measures     the definitions of distance
"""
