# Agreed views, and reliable broadcast within them, for up to about 16 members. Choose it when
# members must know exactly who got what. The sides of a partition go on apart, and merge.
layers:
  - rpc
  - loopback
  - group
  - tcp: {timeout: 8s, patience: 4s}
