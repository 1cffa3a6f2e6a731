"""Fields of internal events whose Python name differs from the one in the fixtures.

Fields travel by position, so a new name changes nothing on the wire. Each entry is
`wire name: {recorded name: present name}`. `incarnation` is recorded as `life` in every event.
"""

DIMI = {
    "dimi.accept": {"charter": "descriptor", "lineage": "root_path"},
    "dimi.ancestors": {"lineage": "root_path"},
    "dimi.enter": {"charter": "descriptor"},
    "dimi.filtered": {"shell": "envelope"},
    "dimi.info": {"charter": "descriptor"},
    "dimi.open": {"charter": "descriptor"},
    "dimi.pulse": {"below": "descendants"},
    "dimi.skip": {"never": "never_had"},
    "dimi.span": {"hurry": "flushing"},
    "dimi.taken": {"again": "resend"},
}

GOSSIP = {"lpbcast.knock": {"insists": "high_priority"}}

LINKS = {name: {"lane": "substream"} for name in ("tcp.offer", "tcp.absent", "tcp.withdraw")}

LIVEFEEDS = {
    "cr.p": {"run": "transfer", "clock": "timestamp", "number": "sequence"},
    "cr.r": {"run": "transfer", "clock": "echo", "arrived": "sack"},
    "feed.ask": {"group": "digest"},
    "feed.copy": {"story": "publication"},
    "feed.offer": {"group": "digest"},
    "feed.spread": {"story": "publication"},
    "feed.submit": {"story": "publication"},
    "super.alive": {"group": "digest", "parent": "super_node", "entrances": "view_sources"},
    "super.chain": {"story": "publication"},
    "super.lead": {"group": "digest", "entrances": "view_sources"},
    "super.seek": {"group": "digest"},
    "view.elsewhere": {"guide": "member"},
}

MANET = {
    "dsr.ack": {"serials": "ack_ids"},
    "dsr.data": {"serial": "ack_id", "patience": "wait_ms"},
    "dsr.error": {"serial": "ack_id"},
    "dsr.reply": {"serial": "ack_id"},
    "walk.publication": {"owed": "pending"},
}

RENAMED = DIMI | GOSSIP | LINKS | LIVEFEEDS | MANET
