# `dsr-walk` on small symmetric views, which bound how many members depend on each node. Choose it
# for nodes that seldom move: every change of a view costs messages. Best effort.
layers:
  - walk-pubsub: {spread: flood, length: 18}
  - symmetric-overlay
  - dsr
  - udp: {overhear: true}
