# Publish/subscribe for a mobile ad hoc network, over `dsr`. Random walks find the subscribers, and
# a steady stream goes to them down a tree. Choose it for steady publishers: it loses fewer messages
# than the `dsr` stack's flood. For occasional messages the flood is much cheaper. Best effort.
layers:
  - walk-pubsub
  - asymmetric-overlay
  - dsr
  - udp: {overhear: true}
