"""`dsr`: Dynamic Source Routing (RFC 4728), with a wire format of its own.

layer         wraps and unwraps the events of the layers above, and reports what was lost
router        sends, relays and salvages source-routed packets, using the parts below
cache         the route cache
blacklist     neighbours whose links may work only one way
send_buffer   packets that await a route, and the back-off between route requests
discovery     route requests and replies
maintenance   confirms each hop, and finds broken links
multicast     takes one packet to several targets, down a tree
tree_plan     draws such a tree from the cache
tree_acks     acknowledges the broadcasts of a tree
neighbours    beacons, which stand in for a radio's range on an IP network
queues        the bounded queue that `send_buffer` and `maintenance` use
packets       the wire format
"""
