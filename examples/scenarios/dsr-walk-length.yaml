description: Walks of 1 to 18 steps at rest, beside the delivery model
duration: 700s
# The stack is `dsr-walk` without streams, so that every publication walks.
parameters:
  speed: 0
  stack: [{walk-pubsub: {streams: false}}, asymmetric-overlay, dsr, {udp: {overhear: true}}]
network:
  radio: {speed: $speed, area: [1000, 1000], connected: 50}
groups:
  others: {count: 42, stack: $stack, spacing: 400ms, receives: false}
  publishers: {count: 3, stack: $stack, start: 17s, spacing: 400ms, receives: false}
  subscribers: {count: 5, stack: $stack, start: 18.2s, spacing: 400ms}
workload:
  - publish: {group: publishers, rate: 1, size: 64, begin: 50s}
variants:
  length-1: {walk-pubsub.length: 1}
  length-2: {walk-pubsub.length: 2}
  length-3: {walk-pubsub.length: 3}
  length-4: {walk-pubsub.length: 4}
  length-5: {walk-pubsub.length: 5}
  length-6: {walk-pubsub.length: 6}
  length-7: {walk-pubsub.length: 7}
  length-8: {walk-pubsub.length: 8}
  length-9: {walk-pubsub.length: 9}
  length-10: {walk-pubsub.length: 10}
  length-11: {walk-pubsub.length: 11}
  length-12: {walk-pubsub.length: 12}
  length-13: {walk-pubsub.length: 13}
  length-14: {walk-pubsub.length: 14}
  length-15: {walk-pubsub.length: 15}
  length-16: {walk-pubsub.length: 16}
  length-17: {walk-pubsub.length: 17}
  length-18: {walk-pubsub.length: 18}
  flood: {stack: [flood, udp]}
metrics: [routing, walks]
show: [delivery_ratio, model_delivery, holders, frames_per_delivery]
