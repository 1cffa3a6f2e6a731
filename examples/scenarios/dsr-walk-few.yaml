description: Two subscribers among 50 radios, beside flooding
seeds: 5
duration: 700s
parameters: {speed: 3, stack: dsr-walk}
network:
  radio: {speed: $speed, area: [1000, 1000], connected: 50}
groups:
  others: {count: 43, stack: $stack, spacing: 400ms, receives: false}
  publishers: {count: 5, stack: $stack, start: 17.2s, spacing: 400ms, receives: false}
  subscribers: {count: 2, stack: $stack, start: 19.2s, spacing: 400ms}
workload:
  - publish: {group: publishers, rate: 1, size: 64, begin: 50s}
variants:
  walk: {}
  walks-only: {walk-pubsub.streams: false}
  flood: {stack: [flood, udp]}
vary: {speed: [3, 10]}
metrics: [routing, walks]
show: [delivery_ratio, frames_per_delivery, latency_p50, walk_length, holders]
