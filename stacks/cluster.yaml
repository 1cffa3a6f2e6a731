# Processes that see who is there, broadcast, call each other, and keep values for latecomers. Choose
# it for an application's workers. It needs no broker and no majority, so it goes on in any partition.
layers:
  - rpc
  - retain
  - presence
  - gossip: {push: tree}
  - repair
  - lpbcast
  - semantic
  - tcp: {window: 256KiB, idle_timeout: 30s}
