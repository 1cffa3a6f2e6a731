description: >-
  1,000 nodes join through one contact, ten of them send 1 kB a second each, and a fifth of the
  nodes crash at once. Traffic is measured in the steady state before the crash.
seeds: 5
duration: 80s
window: [32s, 40s]
network:
  wired: {latency: 20ms, bandwidth: 10Mbit}
groups:
  peers: {count: 1000, stack: gossip}
workload:
  - publish: {senders: 10, rate: 1, size: 1kB, begin: 30s, end: 55s}
faults:
  - crash: {at: 40s, share: 20%, spare: 10}
