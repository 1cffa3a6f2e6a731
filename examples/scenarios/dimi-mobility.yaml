description: Twelve consumers and their producer keep moving between five cells
seeds: 5
duration: 75s
parameters: {away: 0}
network:
  wired: {latency: 10ms, bandwidth: 10Mbit}
groups:
  bases: {count: 5, stack: dimi, join: none, receives: false, settings: {mobility.serve: true}}
  producer: {stack: dimi, join: none, start: 1s, settings: {mobility.base: "bases-0:1"}}
  consumers:
    {count: 12, stack: dimi, join: producer, start: 2s, settings: {mobility.base: "bases-1:1"}}
workload:
  - publish: {group: producer, rate: 20, size: 1kB, begin: 5s, end: 60s}
faults:
  - roam: {group: consumers, to: bases, stay: 5s, away: $away, at: 5s, until: 60s}
  - roam: {group: producer, to: bases, stay: 10s, away: $away, at: 5s, until: 60s}
metrics:
  - tree
  - counters: {names: [mobility.handovers, stream.dropped.gap]}
variants:
  handover: {}
  disconnect: {away: 4s}
show: [delivery_ratio, duplicates, out_of_order, stream.dropped.gap, mobility.handovers, latency_p99]
