# Semantic gossip as first published: every node pushes whole messages, obsolete ones are purged
# under congestion, and `send` never waits. Choose it when the newest value matters, soon, and
# bandwidth is cheap. Nothing is repaired.
layers:
  - gossip: {wait: false}
  - lpbcast
  - semantic: {delay: 0}
  - tcp: {minimal_buffers: true, idle_timeout: 30s}
