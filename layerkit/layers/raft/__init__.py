"""Replicated state on disk, by Raft. The terms and the section numbers are those of Ongaro's
dissertation, "Consensus: Bridging Theory and Practice" (2014).

    state-machine   applies each command once, in the log's order, and takes snapshots (`machine`)
    raft            agrees on the log (`layer`; its state is in `server` and `log`)
    mesh            keeps a link to every member

`raft` has one file for each of `election`, `replication`, `snapshots`, `membership`, `reads` and
`founding`, which `process` puts together.
It differs from the dissertation in three ways:

- A voter is a data directory, not a process. The process that has the directory's lock votes for
  it, and tells its peers so. Any other process keeps its log in memory, and has no vote.
- An entry holds all the commands that one process submitted in one turn of its loop.
- Every process is a client of the leader, with a session of its own (`client`, `sessions`).

This package imports only layerkit's public names.
"""

LAYERS = {
    "state-machine": "machine:StateMachine",
    "raft": "layer:Raft",
    "mesh": "mesh:Mesh",
}
