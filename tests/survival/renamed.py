"""Fields of internal events whose Python name differs from the one in the fixtures.

Fields travel by position, so a new name changes nothing on the wire. Each entry is
`wire name: {recorded name: present name}`. `incarnation` is recorded as `life` in every event.
"""

DIMI = {}

GOSSIP = {"lpbcast.knock": {"insists": "high_priority"}}

LINKS = {name: {"lane": "substream"} for name in ("tcp.offer", "tcp.absent", "tcp.withdraw")}

LIVEFEEDS = {}

MANET = {}

RENAMED = DIMI | GOSSIP | LINKS | LIVEFEEDS | MANET
