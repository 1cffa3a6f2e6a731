"""Groups that agree: view synchrony, and what is built on it. The terms are those of Chockler,
Keidar and Vitenberg, "Group communication specifications: a comprehensive study" (2001).

The members agree on a series of *views*. A message is delivered in the view in which it was sent,
and members that go together from one view to the next have delivered the same messages in it. That
is all that `group` gives, and it lets each layer above solve its problem within one view, among
known members, with nothing lost:

    state-transfer   gives the application's state to a member that lacks it
    primary          lets one view at a time go on, and carries the history from each to the next
    uniform          holds a message until a majority has it
    causal           holds a message until those that could have caused it have been delivered
    total            holds a message until the view's oldest member has given it a place
    group            views, and reliable multicast within them

Three conventions hold above `group`:

- What a node sends to all comes back to it too, in its turn. The `app` session passes it to the
  application only if the stack has `loopback`.
- An event that was sent to this node alone has a `to`. It belongs to no view, and passes by.
- A control event for all belongs to the present view. It is not ordered or held, and if that view
  is ending it is dropped. Any other event that comes too late for a view is sent in the next.
"""

LAYERS = {
    "state-transfer": "transfer.layer:StateTransfer",
    "primary": "primary.layer:Primary",
    "uniform": "uniform:Uniform",
    "causal": "causal:Causal",
    "total": "total:Total",
    "group": "synchrony.layer:Group",
}
