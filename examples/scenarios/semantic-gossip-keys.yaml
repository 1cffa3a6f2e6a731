description: >-
  The experiment of semantic-gossip.yaml at one load, as each sender's updates are spread over more
  keys. The more there are, the fewer messages become obsolete while they wait.
seeds: 3
duration: 130s
parameters:
  load: 5                # messages a second from each node
  keys: 2
  stack: gossip-eager
network:
  wired: {latency: 1ms, bandwidth: 1Mbit}
groups:
  peers:
    count: 12
    stack: $stack
    settings:            # the same for both stacks
      gossip.fanout: 5
      gossip.rounds: 4
      semantic.capacity: 64kB
      tcp.minimal_buffers: true
workload:
  - publish: {rate: $load, size: 1kB, keys: $keys, keyed: 50%, begin: 10s, end: 100s}
variants:
  gossip-plain: {stack: gossip-plain}
  gossip-eager: {stack: gossip-eager}
vary:
  keys: [2, 4, 8, 20]
show: [atomicity, delivery_ratio, latency_p50, bytes_per_payload_byte]
