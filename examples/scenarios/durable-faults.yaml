description: >-
  Three voters, all sending. One gets a slow disk, one is cut off, and then one loses power. Use
  --report to see the terms, the leaders and each replica's lag.
duration: 40s
network:
  wired: {latency: 2ms, bandwidth: 100Mbit}
groups:
  nodes: {count: 3, stack: durable, settings: {raft.voters: 3}}
workload:
  - publish: {senders: 3, rate: 5, size: 100B, begin: 2s, end: 28s}
faults:
  - disk: {at: 5s, until: 10s, count: 1, kind: slow, latency: 1s}
  - partition: {at: 14s, until: 20s, count: 1}
  - crash: {at: 30s, until: 32s, count: 1}
