description: >-
  livefeeds-membership.yaml at the size of Martins (2011): 20,000 nodes that stay for four hours on
  average, as 1.4 nodes a second join and as many leave in silence.
duration: 1050s
window: [870s, 1050s]
network:
  wired: {latency: 20ms, bandwidth: 10Mbit}
groups:
  peers: {count: 20000, stack: livefeeds, spacing: 40ms, join: member, receives: false}
workload:
  - interests: {nodes: 20000, redundancy: 0.8, size: 506}
faults:
  - churn: {group: peers, rate: 1.4, stay: 14286s, stays: uniform, at: 800s}
metrics: [supernodes]
variants:
  k1: {supernode.k: 1}
show: [nodes, super_share, super_upload, sub_upload, replacement_mean]
