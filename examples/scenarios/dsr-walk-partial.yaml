description: 250 radios, of which 50 are members and the others only relay
duration: 700s
parameters: {stack: dsr-walk, relays: dsr}
network:
  radio: {speed: 3, area: [2000, 2000], connected: 250}
groups:
  relays: {count: 200, stack: $relays, join: none, receives: false}
  members: {count: 44, stack: $stack, spacing: 600ms, join: members, receives: false}
  publisher: {count: 1, stack: $stack, start: 27s, join: members, receives: false}
  subscribers: {count: 5, stack: $stack, start: 28s, spacing: 600ms, join: members}
workload:
  - publish: {group: publisher, rate: 0.3333, size: 64, begin: 60s}
variants:
  walk: {}
  flood: {stack: [flood, udp], relays: [flood, udp]}
metrics: [routing, walks]
show: [delivery_ratio, frames_per_delivery, control_packets]
