description: Batches of 1,000 monitoring records, with each filter and with none
seeds: 3
duration: 26s
network:
  wired: {latency: 10ms, bandwidth: 100Mbit}
groups:
  producer: {stack: dimi}
  consumers: {count: 3, stack: dimi}
workload:
  - records: {batches: 20, records: 1000, begin: 5s}
variants:
  none: {}
  zip: {filters.use: zip}
  diff: {filters.use: diff}
vary:
  workload.named: [true, false]
show: [bytes, delivery_ratio]
