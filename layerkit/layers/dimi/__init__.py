"""DIMI: one producer's stream, relayed to many consumers along a tree of Dissemination Units."""

LAYERS = {
    "mobility": "mobility:Mobility",
    "stream": "stream:Stream",
    "discovery": "discovery:Discovery",
    "tree": "tree:Tree",
    "filters": "filters:Filters",
    "diff": "filters:DiffLayer",
    "zip": "filters:ZipLayer",
}
