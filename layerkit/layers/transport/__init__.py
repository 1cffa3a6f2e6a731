"""The layers that reach the network."""

LAYERS = {"tcp": "tcp.layer:Tcp", "udp": "udp:Udp"}
