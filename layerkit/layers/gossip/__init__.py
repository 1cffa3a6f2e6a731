"""Semantic gossip: probabilistic broadcast that sheds obsolete messages under congestion."""

LAYERS = {
    "gossip": "gossip:Gossip",
    "repair": "repair:Repair",
    "lpbcast": "lpbcast:Lpbcast",
    "semantic": "semantic:Semantic",
}
