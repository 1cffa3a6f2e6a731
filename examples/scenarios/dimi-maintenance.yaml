description: The channel of dimi-crowd.yaml streams after a minute of maintenance
seeds: 5
duration: 67s
window: [66s, 66.8s]
network:
  graph:
    routers: 500
    link_latency: [0.1ms, 4ms]
    latencies: uniform
    link_bandwidth: [10MB/s, 1024MB/s]
    processing: 100us           # for each packet that a unit receives
groups:
  producer: {stack: dimi, settings: {stream.buffer: 1MB}}
  members: {count: 399, stack: dimi, join: member, spacing: 10ms, settings: {stream.buffer: 1MB}}
  crowd: {count: 100, stack: dimi, join: member, start: 5.2s, settings: {stream.buffer: 1MB}}
workload:
  - publish: {group: producer, rate: 100, size: 10kB, begin: 66s, end: 66.5s}
metrics: [tree, links]
variants:
  any-member: {}
  nearest-parent: {tree.directness: 0, tree.swap: false}     # the rule of the thesis
  root-only: {tree.entry: root, groups.members.join: first, groups.crowd.join: first}
show: [latency_mean, latency_max, stretch_mean, stress_mean, stress_max, depth_mean, delivery_ratio]
