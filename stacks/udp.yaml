# Like `tcp`, over datagrams: reliable, ordered messages of up to 16 MiB between a node and the
# peers it is linked to. Choose it on links that lose packets without being congested, or where
# only UDP passes. To encrypt it, put `secure` between `fifo` and `udp`.
layers:
  - frag
  - fifo
  - udp
