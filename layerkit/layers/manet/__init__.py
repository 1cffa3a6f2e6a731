"""Mobile ad hoc networks: source routing, overlays on top of it, and random-walk pub/sub."""

LAYERS = {
    "dsr": "dsr.layer:Dsr",
    "flood": "flood:Flood",
    "asymmetric-overlay": "asymmetric:AsymmetricOverlay",
    "symmetric-overlay": "symmetric:SymmetricOverlay",
    "walk-pubsub": "walk.layer:WalkPubSub",
}
