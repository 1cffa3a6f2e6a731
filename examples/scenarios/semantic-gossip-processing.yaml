description: >-
  `semantic-gossip.yaml` with the paper's own bottleneck: the network is 10 Mbit/s, as the paper's
  was, and each packet costs its receiver 8 ms of processing.
seeds: 5
duration: 130s
parameters:
  load: 3                # messages a second from each node
  stack: gossip
network:
  wired: {latency: 1ms, bandwidth: 10Mbit, processing: 8ms}
groups:
  peers:
    count: 12
    stack: $stack
    settings:            # the same for all three stacks
      gossip.fanout: 5
      gossip.rounds: 4
      semantic.capacity: 64kB
      tcp.minimal_buffers: true
workload:
  - publish: {rate: $load, size: 1kB, keys: 2, keyed: 50%, begin: 10s, end: 100s}
variants:
  gossip-plain: {stack: gossip-plain}
  gossip-eager: {stack: gossip-eager}
  gossip: {stack: gossip}
vary:
  load: [1, 2, 3, 4, 5, 6, 8]
show: [atomicity, delivery_ratio, latency_p50, bytes_per_payload_byte]
