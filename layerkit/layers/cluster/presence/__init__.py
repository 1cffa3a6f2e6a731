"""The member list, after SWIM (Das, Gupta and Motivala, 2002) with Lifeguard's additions.

Every node holds a `Record` for every member. Only the member itself raises its record's version,
so of two records the later one is plain, and a member that hears that it is doubted or gone
refutes that with a higher version.

**Watching.** SWIM probes members at random, which over TCP would open a connection for each probe.
Here the members stand on three rings, in a different order on each, and each pings its successors.
So every member has three watchers, links last, and the upkeep does not grow with the group. A
successor that is silent is looked past, which finds all the members that a partition took at once.

**Confirming.** A watcher asks other members to reach a silent one. It is declared gone only if
none can, and at least one has said so. A node that hears from nobody therefore shrinks its own view
and accuses no one. Time is counted in ticks, so neither does a node that was itself frozen. When
connections are refused from several sides, as after a kill, there is no need to wait.

**Spreading.** News is flooded along the rings in both directions. It does not use the stack's
broadcast, which would repair old accusations into the other side of a healed partition. Each `Pong`
carries a checksum of the list, and lists that stay different are exchanged whole. A departure that
is learnt so is only a doubt, which the member can refute before anyone's view changes.
"""
