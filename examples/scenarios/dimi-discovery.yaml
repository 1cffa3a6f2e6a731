description: 200 units enter through a random member, with and without asking the nearby cells
seeds: 3
duration: 14s
window: [13s, 13.5s]
parameters: {cells: 199, neighbours: 3}
network:
  graph:
    routers: 500
    link_latency: [0.1ms, 4ms]
    latencies: uniform
    link_bandwidth: [10MB/s, 1024MB/s]
    processing: 100us           # for each packet that a unit receives
groups:
  producer: {stack: dimi, settings: {discovery.serve: true}}
  members: {count: 0, stack: dimi, join: member, settings: {tree.improve: 0}}   # `cells` starts them
workload:
  - cells: {group: members, count: $cells, neighbours: $neighbours, spacing: 50ms}
  - publish: {group: producer, rate: 100, size: 10kB, begin: 13s, end: 13.2s}
metrics: [tree, links]
variants:
  without: {neighbours: 0}
  discovery: {}
show: [ready_mean, join_mean, latency_mean, stress_mean, depth_mean, delivery_ratio]
