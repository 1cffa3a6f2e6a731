description: >-
  An event a second from random nodes, as 0.7 nodes a second join and as many leave in silence.
  For another size, set both nodes and stay, which is nodes over 0.7.
duration: 540s
parameters: {nodes: 1000, stay: 1429s}
network:
  wired: {latency: 20ms, bandwidth: 10Mbit}
groups:
  peers: {count: $nodes, stack: livefeeds, spacing: 40ms, join: member, receives: false}
workload:
  - interests: {nodes: $nodes, redundancy: 0.8, size: 506}
  - news: {rate: 1, size: 16, begin: 120s, end: 420s}
faults:
  - churn: {group: peers, rate: 0.7, stay: $stay, stays: uniform, at: 80s}
metrics: [strays]
variants:
  repair: {supernode.k: 1}
  no-repair:
    groups.peers.stack: [filtered-broadcast, supernode, full-view, courier, udp]
    supernode.k: 1
  standbys: {supernode.k: 2}
show: [deliveries, delivery_ratio, duplicates, latency_mean, strays, entries]
