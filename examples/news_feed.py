"""A news agency and five readers: `python examples/news_feed.py`.

Each story travels only to the readers whose filters match it. Readers with equal filters, however
they spell them, share one super node.
"""

import asyncio
import contextlib

import layerkit

READERS = {
    "fan": "section == 'sport'",
    "coach": "'sport' == section",
    "trader": "section == 'markets' and urgency >= 3",
    "banker": "3 <= urgency and section == 'markets'",
    "editor": "urgency >= 5 or 'election' in tags",
}
STORIES = [
    {"section": "sport", "urgency": 1, "headline": "Rain stops play"},
    {"section": "markets", "urgency": 2, "headline": "A quiet morning"},
    {"section": "markets", "urgency": 5, "headline": "Rates are cut"},
    {"section": "politics", "tags": ["election"], "headline": "The polls open"},
    {"section": "sport", "urgency": 5, "headline": "A world record"},
]


async def read(name: str, channel: layerkit.aio.Channel) -> None:
    headlines = []
    with contextlib.suppress(TimeoutError):
        while True:
            headlines.append((await channel.receive(timeout=2)).payload["headline"])
    print(f"{name} ({channel.stats()['supernode']['role']}): {'; '.join(sorted(headlines))}")


async def main() -> None:
    async with contextlib.AsyncExitStack() as stack:
        agency = await stack.enter_async_context(layerkit.aio.open("livefeeds"))
        readers = {}
        for name, wanted in READERS.items():
            reader = layerkit.aio.open("livefeeds", join=agency.address)
            reader.subscribe(topic="news", where=wanted)
            readers[name] = await stack.enter_async_context(reader)
            await reader.ready(10)
        for story in STORIES:
            await agency.send(story, topic="news")  # The agency subscribes to nothing.
        await asyncio.gather(*(read(name, reader) for name, reader in readers.items()))


if __name__ == "__main__":
    asyncio.run(main())
