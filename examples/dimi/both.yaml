# The same as unit.xml and channel.xml. A file may hold either part, or both.
dimi-du-config:
  filter-list: {zip: zip}
  distance-metrics-list: {hops: hops}
  message-buffer-size: 8MB
  new-child-acceptance: {cpu-max-usage: 90%, memory-max-usage: 95%}
dimi-channel-config:
  description: Greenhouse temperatures, in °C
  priority: 2
  filter: zip
  heart-beat-period: 500ms
  distance-metric: hops
  producer-buffer-overflow-behavior: discard
