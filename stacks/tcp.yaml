# Reliable, ordered messages between a node and the peers it is linked to. Choose it for clients
# and servers, pipelines and small meshes. `send` waits for a slow peer. Nothing is relayed.
layers:
  - tcp
