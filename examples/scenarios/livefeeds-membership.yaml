description: >-
  What membership costs with and without super nodes, and how soon a dead one is replaced, as 1.4
  nodes a second join and as many leave in silence. Nothing is published: all is control traffic.
  For another size, set both nodes and stay, which is nodes over 1.4.
seeds: 3
duration: 330s
window: [150s, 330s]
parameters: {nodes: 2000, stay: 1429s}
network:
  wired: {latency: 20ms, bandwidth: 10Mbit}
groups:
  peers: {count: $nodes, stack: livefeeds, spacing: 40ms, join: member, receives: false}
workload:
  - interests: {nodes: $nodes, redundancy: 0.8, size: 506}
faults:
  - churn: {group: peers, rate: 1.4, stay: $stay, stays: uniform, at: 80s}
metrics: [supernodes]
variants:
  flat: {groups.peers.stack: [filtered-broadcast, feed-repair, full-view, courier, udp]}
  k1: {supernode.k: 1}
  k1-whole:     # as in the thesis
    {supernode.k: 1, full-view.compact: false, full-view.slices: 4, full-view.urgent_delay: 0}
  k2: {supernode.k: 2}
  k3: {supernode.k: 3}
  k4: {supernode.k: 4}
show: [super_upload, standby_upload, member_upload, sub_upload, replacement_mean, takeover_mean, takeover_max]
