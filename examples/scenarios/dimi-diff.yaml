description: Messages of one or five monitoring records, with each filter and with none
duration: 26s
parameters: {records: 1}
network:
  wired: {latency: 10ms, bandwidth: 100Mbit}
groups:
  producer: {stack: dimi}
  consumers: {count: 3, stack: dimi}
workload:
  - records: {batches: 400, records: $records, begin: 5s, period: 50ms}
variants:
  none: {}
  zip: {filters.use: zip}
  diff: {filters.use: diff}
vary:
  records: [1, 5]
show: [bytes, delivery_ratio]
