# Publish/subscribe for a mobile ad hoc network, by random walks over `dsr`. It loses fewer
# messages than the `dsr` stack's flood, at a higher cost. Best effort.
layers:
  - walk-pubsub
  - asymmetric-overlay
  - dsr
  - udp: {overhear: true}
