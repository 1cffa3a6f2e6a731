# Publish/subscribe by content. Choose it when nodes want different parts of the traffic: a message
# travels only to nodes whose filters match it, and nodes with equal filters share one place in
# the membership. To encrypt it, put `secure` between `courier` and `udp`.
layers:
  - filtered-broadcast
  - feed-repair
  - supernode
  - full-view
  - courier
  - udp
