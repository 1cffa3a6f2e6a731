description: >-
  The workload of semantic-gossip.yaml on the stack `gossip` with no settings, up to loads that its
  links cannot carry.
duration: 130s
parameters:
  load: 3                # messages a second from each node
network:
  wired: {latency: 1ms, bandwidth: 1Mbit}
groups:
  peers:
    count: 12
    stack: gossip
workload:
  - publish: {rate: $load, size: 1kB, keys: 2, keyed: 50%, begin: 10s, end: 100s}
vary:
  load: [5, 8, 10, 12, 16, 24]
show: [atomicity, delivery_ratio, latency_p50, latency_p99, bytes_per_payload_byte]
