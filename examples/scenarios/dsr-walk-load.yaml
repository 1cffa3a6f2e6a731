description: How the packets that are sent are spread over the nodes
duration: 700s
parameters: {speed: 0, stack: dsr-walk}
network:
  radio: {speed: $speed, area: [1000, 1000], connected: 50}
groups:
  others: {count: 35, stack: $stack, spacing: 400ms, receives: false}
  publishers: {count: 5, stack: $stack, start: 14s, spacing: 400ms, receives: false}
  subscribers: {count: 10, stack: $stack, start: 16s, spacing: 400ms}
workload:
  - publish: {group: publishers, rate: 1, size: 64, begin: 50s}
variants:
  walk: {}
  symmetric: {stack: dsr-walk-symmetric}
  flood: {stack: [flood, udp]}
metrics: [routing, walks]
show: [delivery_ratio, frames_per_delivery, load_min, load_median, load_max]
