"""An auction feed with a slow bidder: `python examples/auction.py`.

Each price is sent under its lot's key, so a newer one makes an older one obsolete. The slow
bidder skips what is stale, holds nobody up, and still learns how every lot ended.
"""

import asyncio
import random

import layerkit

LOTS = ["clock", "globe", "violin"]


async def bid(name: str, channel: layerkit.aio.Channel, thinking: float) -> None:
    seen, sold = 0, {}
    async for message in channel:
        seen += 1
        if message.payload["sold"]:
            sold[message.key] = message.payload["price"]
        if len(sold) == len(LOTS):
            break
        await asyncio.sleep(thinking)
    print(f"{name} saw {seen} prices, and the lots went for {dict(sorted(sold.items()))}")


async def sell(channel: layerkit.aio.Channel, rounds: int) -> None:
    prices = dict.fromkeys(LOTS, 100)
    for left in reversed(range(rounds)):
        for lot in LOTS:
            prices[lot] += random.randint(1, 5)
            await channel.send({"price": prices[lot], "sold": not left}, topic="prices", key=lot)
        await asyncio.sleep(0.005)
    print(f"the auctioneer sent {rounds * len(LOTS)} prices, and the lots went for {prices}")


async def main() -> None:
    small_inbox = {"app.inbox": 12}  # What a slow reader has not read is where staleness builds up.
    async with (
        layerkit.aio.open("gossip") as house,
        layerkit.aio.open("gossip", join=house.address) as quick,
        layerkit.aio.open("gossip", join=house.address, settings=small_inbox) as slow,
    ):
        await quick.ready(10)
        await slow.ready(10)
        await asyncio.gather(
            sell(house, 200), bid("the quick bidder", quick, 0), bid("the slow bidder", slow, 0.05)
        )


if __name__ == "__main__":
    asyncio.run(main())
