# One state on every member, which survives all of them being killed: Raft, with its log in `data=`.
# Choose it for jobs, schedules and locks. It works from one process up, and needs no server.
layers:
  - rpc
  - state-machine
  - raft
  - mesh
  - tcp: {timeout: 8s, patience: 4s}
