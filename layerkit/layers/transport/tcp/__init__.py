"""The `tcp` layer.

A node has one `Port`, which holds a `Link` to each peer over one `Connection`. Each channel is
an `Outlet` on the port, and has a flow-controlled `Lane` in each link that it uses.
"""
