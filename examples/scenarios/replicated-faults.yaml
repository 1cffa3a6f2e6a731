description: >-
  Five replicas, all sending. The oldest is frozen and returns, two are cut off and return, and one
  crashes and restarts. Use --report to see the views.
duration: 60s
network:
  wired: {latency: 2ms, bandwidth: 100Mbit}
groups:
  first: {count: 1, stack: replicated, settings: {primary.expect: 5}}
  others: {count: 4, stack: replicated, settings: {primary.expect: 5}}
workload:
  - publish: {senders: 5, rate: 5, size: 100B, begin: 2s, end: 55s}
faults:
  - freeze: {at: 8s, until: 15s, group: first}
  - partition: {at: 22s, until: 32s, count: 2}
  - crash: {at: 44s, until: 50s, count: 1, group: others}
