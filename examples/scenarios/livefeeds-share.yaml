description: >-
  The share of super nodes, as 1.4 nodes a second join and as many leave in silence. For another
  size, set both nodes and stay, which is nodes over 1.4.
duration: 360s
window: [180s, 360s]
parameters: {nodes: 1000, stay: 714s, redundancy: 0.8}
network:
  wired: {latency: 20ms, bandwidth: 10Mbit}
groups:
  peers: {count: $nodes, stack: livefeeds, spacing: 40ms, join: member, receives: false}
workload:
  - interests: {nodes: $nodes, redundancy: $redundancy, size: 506}
faults:
  - churn: {group: peers, rate: 1.4, stay: $stay, stays: uniform, at: 80s}
metrics: [supernodes]
variants:
  k1: {supernode.k: 1}
vary: {redundancy: [0.2, 0.4, 0.6, 0.8]}
show: [nodes, redundancy, super_share, share_error, super_upload]
