description: >-
  The experiment of the semantic gossip paper: 12 nodes that all send, half of the messages never
  obsolete, under a rising load. The links are the bottleneck. Atomicity is the share of the
  never-obsolete messages that reach everyone.
seeds: 5
duration: 130s
parameters:
  load: 3                # messages a second from each node
  stack: gossip
network:
  wired: {latency: 1ms, bandwidth: 1Mbit}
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
