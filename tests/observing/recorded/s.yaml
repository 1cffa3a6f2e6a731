description: Its results were recorded in format 1. Never record them again.
duration: 20s
groups:
  peers: {count: 3, stack: udp}
workload:
  - publish: {senders: 1, rate: 5, begin: 5s}
show: [latency_mean]
