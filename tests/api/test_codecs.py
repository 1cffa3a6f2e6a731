import asyncio
import dataclasses
import datetime
import decimal
import enum
import uuid

import attrs
import pytest

import layerkit
from layerkit import ConfigError, SendError, notices
from layerkit.codecs import Typed
from layerkit.sim import Simulation
from tests.support import drops, payloads

BIDDER = uuid.UUID(int=7)


class Side(enum.Enum):
    BUY = "buy"
    SELL = "sell"


class Size(enum.IntEnum):
    SMALL = 1


@dataclasses.dataclass(frozen=True)
class Lot:
    number: int
    reserve: decimal.Decimal | None = None


@attrs.define
class Bid:
    price: decimal.Decimal
    lot: Lot
    side: Side = Side.BUY
    size: Size = Size.SMALL
    at: datetime.datetime = datetime.datetime(2020, 1, 2, 3, 4, 5, 6, datetime.UTC)
    day: datetime.date = datetime.date(2020, 1, 2)
    bidder: uuid.UUID = BIDDER
    earlier: tuple[Lot, ...] = ()
    fees: dict[str, decimal.Decimal] = attrs.Factory(dict)
    tags: frozenset[str] = frozenset()
    note: int | str | None = None
    _secret: bytes = b"\xff"


@dataclasses.dataclass
class Ask:
    price: float


def pair(stack="tcp", first=Typed(Bid, Ask), second=Typed(Bid, Ask)):  # noqa: B008
    sim = Simulation()
    a = sim.open(stack, listen="a:1", codec=first)
    b = sim.open(stack, listen="b:1", join="a:1", codec=second)
    b.ready()
    return sim, a, b


@pytest.mark.parametrize("stack", ["tcp", "gossip", "dimi", "livefeeds", "dsr-walk"])
def test_instances_arrive_whole_and_filters_see_their_fields(stack):
    sim, a, b = pair(stack)
    b.subscribe(where='price < 100 and (lot.number == 7 and side == "sell" or `$type` == "Ask")')
    sim.run(10)
    exact = decimal.Decimal("12.500000000000000000001")
    wanted = [
        Bid(exact, Lot(7, exact), Side.SELL, earlier=(Lot(1, exact),), fees={"tax": -exact}),
        Bid(decimal.Decimal("1.50"), Lot(7), Side.SELL, tags=frozenset("ab"), note="x"),
        Ask(3.5),
    ]
    for each in (Bid(decimal.Decimal(100), Lot(7), Side.SELL), Bid(exact, Lot(7)), *wanted):
        a.send(each)
        sim.run(1)
    assert payloads(b) == wanted
    assert str(payloads(b)[1].price) == "1.50"


def test_what_the_codec_cannot_encode_is_raised_in_send():
    _, a, _ = pair()
    with pytest.raises(SendError, match="carries Bid, Ask, not Lot"):
        a.send(Lot(1))
    assert a.stats()["app"]["sent"] == 0


def test_without_a_codec_the_refusal_names_it():
    with pytest.raises(SendError, match="`codec=`"):
        Simulation().open("tcp").send(Ask(1))


@pytest.mark.parametrize(
    "junk",
    [
        "text",
        {"price": 1},
        {"$type": "Lot", "number": 1},
        {"$type": ["Ask"]},
        {"$type": "Ask"},
        {"$type": "Ask", "price": "12"},
        {"$type": "Ask", "price": 1, "$decimals": [[["no", "such"], "1"]]},
        {"$type": "Ask", "price": 1, "$decimals": 5},
        {"$type": "Bid", "price": "lots", "lot": {"number": 1}},
        {"$type": "Bid", "price": "1", "lot": {"number": True}},
    ],
)
def test_what_the_codec_refuses_is_a_counted_drop_with_a_notice(junk):
    sim, a, b = pair(first=None)
    a.send(junk)
    a.send({"$type": "Ask", "price": 2, "added_later": 1})
    sim.run(1)
    assert (payloads(b), drops(b)) == ([Ask(2)], {"undecodable": 1})
    (notice,) = b.notices()
    assert (type(notice), notice.source) == (notices.Undecodable, "a:1")


@pytest.mark.parametrize("classes", [(), (int,), (Ask(1),), (Ask, attrs.make_class("Ask", []))])
def test_typed_takes_only_distinct_record_classes(classes):
    with pytest.raises(ConfigError):
        Typed(*classes)


@pytest.mark.parametrize("codec", ["json", Typed, object()])
def test_a_codec_has_both_methods(codec):
    with pytest.raises(ConfigError, match="`encode` and `decode`"):
        Simulation().open("tcp", codec=codec)


class Reversed:
    def encode(self, value):
        return value[::-1]

    decode = encode


def test_any_object_is_a_codec_in_every_api():
    async def send(address):
        async with layerkit.aio.open("tcp", join=address, codec=Reversed()) as channel:
            await channel.send("abc")

    with layerkit.Node("tcp", codec=Reversed()) as node, layerkit.open("tcp") as plain:
        asyncio.run(send([node.address, plain.address]))
        assert node.channel("default").receive(10).payload == "abc"
        assert plain.receive(10).payload == "cba"
