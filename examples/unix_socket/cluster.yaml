# The shipped `cluster` stack, with Unix sockets in place of TCP. Try it in two terminals:
#
#   layerkit run examples/unix_socket/cluster.yaml --listen unix:/tmp/a
#   layerkit run examples/unix_socket/cluster.yaml --listen unix:/tmp/b --join unix:/tmp/a
layers:
  - rpc
  - retain
  - presence
  - gossip: {push: tree}
  - repair
  - lpbcast
  - semantic
  - transport.py:UnixSockets
