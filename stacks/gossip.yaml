# Broadcast to a group of any size. Choose it unless you need order: a payload crosses about one
# link per node, what is missed is repaired, and a slow member skips obsolete values without
# holding up the others.
layers:
  - gossip: {push: tree}
  - repair
  - lpbcast
  - semantic
  - tcp: {window: 256KiB, idle_timeout: 30s}
