"""Lets units disconnect, and move from one base to another, without losing messages.

`cell` is the base's side. `roaming` is the node's side, and `producer` adds what a node needs to
produce. `chooser` moves a node that knows several bases. `layer` hands each event to the side that
applies.

A base serves its nodes through proxy channels, which it opens by itself with a copy of its own
stack: `dimi-cell` for their requests, one `dimi-relay-N` for each channel that it joins for them,
and one for each channel of which it is the root on a node's behalf.
"""
