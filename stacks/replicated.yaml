# One history and one state on every member, with a leader, for up to about 16 members. Choose it
# for a table that outlives any one process, or a job that one node runs. It needs a majority.
layers:
  - rpc
  - state-transfer
  - primary
  - uniform
  - total
  - loopback
  - group
  - tcp: {timeout: 8s, patience: 4s}
