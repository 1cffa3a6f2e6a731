description: One walk for each publication against two
duration: 700s
# The stack is `dsr-walk` without streams, so that every publication walks.
parameters:
  speed: 3
  stack: [{walk-pubsub: {streams: false}}, asymmetric-overlay, dsr, {udp: {overhear: true}}]
network:
  radio: {speed: $speed, area: [1000, 1000], connected: 50}
groups:
  others: {count: 35, stack: $stack, spacing: 400ms, receives: false}
  publishers: {count: 5, stack: $stack, start: 14s, spacing: 400ms, receives: false}
  subscribers: {count: 10, stack: $stack, start: 16s, spacing: 400ms}
workload:
  - publish: {group: publishers, rate: 1, size: 64, begin: 50s}
variants:
  one-of-12: {walk-pubsub.walks: 1, walk-pubsub.length: 12}
  two-of-6: {walk-pubsub.walks: 2, walk-pubsub.length: 6}
  two-of-12: {walk-pubsub.walks: 2, walk-pubsub.length: 12}
  flood: {stack: [flood, udp]}
metrics: [routing, walks]
show: [delivery_ratio, frames_per_delivery, collisions]
