"""One application over any stack that needs no disk: `python examples/weather.py gossip`, or
`dimi`, `livefeeds`, `dsr-walk`, or the path of your own. Nothing in it knows which."""

import sys

import layerkit

READINGS = [("Porto", 14), ("Faro", 31), ("Porto", 33), ("Faro", 19)]

stack = sys.argv[1] if len(sys.argv) > 1 else "gossip"
with (
    layerkit.open(stack) as station,
    layerkit.open(stack, join=station.address) as local,
    layerkit.open(stack, join=station.address) as alarm,
):
    local.subscribe(topic="weather", where="city == 'Porto'")
    alarm.subscribe(topic="weather", where="celsius > 30")
    local.ready(timeout=30)
    alarm.ready(timeout=30)
    for city, celsius in READINGS:
        station.send({"city": city, "celsius": celsius}, topic="weather")
    for name, channel in (("Porto", local), ("heat", alarm)):
        print(name, sorted(channel.receive(timeout=30).payload["celsius"] for _ in range(2)))
