description: 100 units enter a streaming channel of 400 at once, through any member or the root
seeds: 3
duration: 8.5s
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
  - publish: {group: producer, rate: 100, size: 10kB, begin: 5s, end: 7s}
metrics:
  - tree: {group: crowd}
  - links
variants:
  any-member: {}
  root-only: {tree.entry: root, groups.members.join: first, groups.crowd.join: first}
show: [ready_mean, join_mean, join_p90, join_max, unjoined, latency_mean, delivery_ratio]
