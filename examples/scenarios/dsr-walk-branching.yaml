description: Walks that shorten as links break, and routed copies that branch at holders
duration: 700s
# The stack is `dsr-walk` without streams, so that every publication walks.
parameters:
  speed: 10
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
  plain: {}
  shortened: {walk-pubsub.shorten: true}
  branching: {walk-pubsub.branch: true}
  four-steps: {walk-pubsub.length: 4}
  four-steps-branching: {walk-pubsub.length: 4, walk-pubsub.branch: true}
  flood: {stack: [flood, udp]}
metrics: [routing, walks]
show: [delivery_ratio, frames_per_delivery, control_packets]
