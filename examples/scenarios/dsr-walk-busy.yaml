description: Ten messages a second from each of five publishers, for 40 s
seeds: 5
duration: 100s
parameters: {speed: 3, stack: dsr-walk}
network:
  radio: {speed: $speed, area: [1000, 1000], connected: 50}
groups:
  others: {count: 35, stack: $stack, spacing: 400ms, receives: false}
  publishers: {count: 5, stack: $stack, start: 14s, spacing: 400ms, receives: false}
  subscribers: {count: 10, stack: $stack, start: 16s, spacing: 400ms}
workload:
  - publish: {group: publishers, rate: 10, size: 64, begin: 50s}
variants:
  walk: {}
  unbundled: {walk-pubsub.linger: 0}
  walks-only: {walk-pubsub.streams: false}
  shortened-walks: {walk-pubsub.streams: false, walk-pubsub.shorten: true}
  flood: {stack: [flood, udp]}
  plain-flood: {stack: [flood, udp], flood.copies: 0}
vary: {speed: [3, 10]}
metrics: [routing, walks]
show: [delivery_ratio, frames_per_delivery, latency_p50]
