description: A tenth of 200 units crash in silence in the middle of a stream
seeds: 3
duration: 35s
network:
  graph:
    {routers: 200, link_latency: [0.1ms, 4ms], latencies: uniform, link_bandwidth: [10MB/s, 1024MB/s]}
groups:
  producer: {stack: dimi}
  consumers: {count: 199, stack: dimi, join: member, spacing: 10ms}
workload:
  - publish: {group: producer, rate: 20, size: 1kB, begin: 5s, end: 20s}
faults:
  - crash: {at: 10s, group: consumers, count: 20}
metrics:
  - tree
  - counters: {names: [stream.dropped.gap]}
variants:
  one-parent: {}
  two-parents: {tree.parents: 2}
  small-buffer: {stream.buffer: 20kB}         # the gap does not fit
show: [delivery_ratio, duplicates, out_of_order, stream.dropped.gap, inner_lost, cycles, latency_max]
