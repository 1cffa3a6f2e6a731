# `gossip-eager` without purging: under congestion it drops at random. It is a baseline to compare
# with.
layers:
  - gossip: {wait: false}
  - lpbcast
  - semantic: {purge: false}
  - tcp: {minimal_buffers: true, idle_timeout: 30s}
