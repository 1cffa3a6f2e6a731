"""Retained values: each member's last value of each key, for those who join or subscribe later.

Every node keeps a replica of every member's values, whatever it has subscribed to. So a joiner
fetches them from any one member, and a new subscription is served without the network.

A sender numbers its messages that have keys. Each retained value or retraction also names the one
before it, so a replica knows the number up to which it is `complete`. Values go out through the
stack's broadcast like any message. Whatever that misses is found by anti-entropy, as in
Scuttlebutt (van Renesse and others, 2008):

    A --Summary(checksum)--> B       now and then, to a peer
    A <--Holdings-- B                if B's differs: how complete each of its replicas is
    A --Fetch--> B                   for those in which B is ahead
    A <--Values..., Fetched-- B
"""
