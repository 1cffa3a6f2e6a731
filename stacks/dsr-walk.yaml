# Publish/subscribe for a mobile ad hoc network, by random walks over `dsr`. Choose it when only
# some nodes are members, or few of them want each message. Best effort.
layers:
  - walk-pubsub
  - asymmetric-overlay
  - dsr
  - udp: {overhear: true}
