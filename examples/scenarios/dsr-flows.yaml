description: Ten unicast flows among 50 moving radios
# Give an ns-2 movement file with `--set movement=FILE`; `speed` is then not used.
duration: 300s
parameters: {movement: waypoint, speed: 10}
network:
  radio: {movement: $movement, speed: $speed, slowest: 0, range: 250, bandwidth: 2Mbit, queue: 50}
groups:
  nodes: {count: 50, stack: dsr, join: none}
workload:
  - flows: {count: 10, rate: 4, size: 64, begin: 10s, stagger: 1.013s, end: 290s}
metrics: [routing]
show: [messages, delivery_ratio, control_packets, acknowledgements, latency_mean]
