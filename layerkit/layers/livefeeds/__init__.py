"""LiveFeeds: a message reaches the nodes whose filters match it, and burdens no others."""

LAYERS = {
    "filtered-broadcast": "broadcast:FilteredBroadcast",
    "feed-repair": "repair:FeedRepair",
    "supernode": "supernode:Supernode",
    "full-view": "full_view:FullView",
    "courier": "courier:Courier",
}
