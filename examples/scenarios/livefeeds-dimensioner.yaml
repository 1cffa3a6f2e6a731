description: >-
  The dimensioner is given 120 or 400 B/s, as 1.4 nodes a second join and as many leave in
  silence. All join through one node, so that both variants see the same arrivals and departures.
  For another size, set both nodes and stay, which is nodes over 1.4.
duration: 900s
window: [300s, 900s]
parameters: {nodes: 1000, stay: 714s}
network:
  wired: {latency: 20ms, bandwidth: 10Mbit}
groups:
  peers: {count: $nodes, stack: livefeeds, spacing: 40ms, join: first, receives: false}
workload:
  - interests: {nodes: $nodes, redundancy: 0.8, size: 506}
faults:
  - churn: {group: peers, rate: 1.4, stay: $stay, stays: uniform, at: 80s, spare: 1}
metrics:
  - supernodes
  - counters: {names: [supernode.slots_used]}
variants:
  none: {supernode.k: 1}
  budget: {supernode.k: 1, supernode.budget: 120}
  large-budget: {supernode.k: 1, supernode.budget: 400}
show: [super_upload, super_share, supernode.slots_used]
