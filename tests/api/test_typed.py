"""Whatever `Typed` accepts arrives equal and of the same type."""

import collections
import dataclasses
import datetime as dt
import enum
import os
import pathlib
import re
import threading
import typing
import uuid
import zoneinfo
from collections import abc
from decimal import Decimal
from typing import Any, Literal

import attrs
import msgpack
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from layerkit import ConfigError, SendError
from layerkit.codecs import Typed
from layerkit.wire.payload import snapshot

T = typing.TypeVar("T")


class Colour(enum.Enum):
    RED = "red"
    ONE = 1


class Rights(enum.IntFlag):
    READ = 1
    WRITE = 2


class Name(str):
    pass


class Point(typing.NamedTuple):
    x: int
    y: Decimal


class Options(typing.TypedDict):
    day: dt.date
    size: typing.NotRequired[int]


@dataclasses.dataclass
class Payment:
    cents: int = 0


@dataclasses.dataclass
class Voucher(Payment):
    code: str = ""


@dataclasses.dataclass
class Refund(Payment):
    pass


@dataclasses.dataclass
class Box(typing.Generic[T]):
    items: list[T]


@dataclasses.dataclass
class Tree:
    children: "list[Tree]"


def carried(codec, value):
    payload = msgpack.unpackb(msgpack.packb(snapshot(codec.encode(value))), strict_map_key=False)
    before = repr(payload)
    arrived = codec.decode(payload)
    assert repr(payload) == before  # A retained payload is decoded more than once.
    return arrived


def anatomy(value):
    """Compares equal only if the values and all the types within them are the same."""
    if dataclasses.is_dataclass(value):
        parts = [anatomy(getattr(value, each.name)) for each in dataclasses.fields(value)]
    elif attrs.has(type(value)):
        parts = [anatomy(each) for each in attrs.astuple(value, recurse=False)]
    elif isinstance(value, dict):
        parts = [anatomy(each) for each in value.items()]
    elif isinstance(value, set | frozenset):
        parts = sorted((anatomy(each) for each in value), key=repr)
    elif isinstance(value, list | tuple | collections.deque):
        parts = [anatomy(each) for each in value]
    else:
        parts = (value, str(value), getattr(value, "tzinfo", None))
    return type(value), parts


def holder(hint):
    return dataclasses.make_dataclass("Holder", [("item", hint)])


INTS = st.integers(-(2**63), 2**63)
TEXTS = st.text(max_size=3) | st.sampled_from(["red", "2020-01-02", "1.5"])
ZONES = st.sampled_from([None, dt.UTC, dt.timezone(dt.timedelta(hours=-3))])
DECIMALS = st.decimals(allow_nan=False)
#: Pairs of an annotation and a strategy for its values.
KEYS = [
    (int, INTS),
    (str, TEXTS),
    (bytes, st.binary(max_size=3)),
    (Decimal, DECIMALS),
    (uuid.UUID, st.uuids()),
    (dt.date, st.dates()),
    (Colour, st.sampled_from(Colour)),
    (Name, TEXTS.map(Name)),
]
HASHABLE = [
    *KEYS,
    (None, st.none()),
    (bool, st.booleans()),
    (float, st.floats(allow_nan=False) | INTS),
    (dt.datetime, st.datetimes(timezones=ZONES)),
    (dt.time, st.times(timezones=ZONES)),
    (dt.timedelta, st.timedeltas(dt.timedelta(-9999), dt.timedelta(9999))),
    (Rights, st.integers(0, 3).map(Rights)),
    (Literal["red", 1], st.sampled_from(["red", 1])),
    (pathlib.Path, st.just(pathlib.Path("a/b"))),
    (Point, st.builds(Point, INTS, DECIMALS)),
]
PAYMENTS = st.builds(Payment, INTS) | st.builds(Voucher, INTS, TEXTS) | st.builds(Refund, INTS)
LEAVES = [
    *HASHABLE,
    (Payment, PAYMENTS),
    (Options, st.fixed_dictionaries({"day": st.dates()}, optional={"size": INTS})),
    (Any, st.one_of(INTS, DECIMALS, st.uuids(), PAYMENTS, st.tuples(st.dates(), TEXTS))),
]


@st.composite
def records(draw, inner):
    fields = draw(st.lists(st.tuples(inner, st.booleans(), st.booleans()), max_size=3))
    slots, frozen, is_attrs = draw(st.tuples(st.booleans(), st.booleans(), st.booleans()))
    named = {f"f{index}": each for index, each in enumerate(fields)}
    if is_attrs:
        made = {
            name: attrs.field(type=hint or type(None), init=init, kw_only=kw_only)
            for name, ((hint, _), init, kw_only) in named.items()
        }
        kind = attrs.make_class("Made", made, slots=slots, frozen=frozen)
    else:
        made = [
            (name, hint, dataclasses.field(init=init, kw_only=kw_only))
            for name, ((hint, _), init, kw_only) in named.items()
        ]
        kind = dataclasses.make_dataclass("Made", made, slots=slots, frozen=frozen)
    strategies = {name: values for name, ((_, values), _, _) in named.items()}
    return kind, st.fixed_dictionaries(strategies).map(lambda values: assemble(kind, values))


def assemble(kind, values):
    instance = object.__new__(kind)
    for name, value in values.items():
        object.__setattr__(instance, name, value)
    return instance


def compounds(inner):
    def few(values):
        return st.lists(values, max_size=2)

    def mapping(key, value):
        return dict[key[0], value[0]], st.dictionaries(key[1], value[1], max_size=2)

    return st.one_of(
        inner.map(lambda a: (list[a[0]], few(a[1]))),
        inner.map(lambda a: (tuple[a[0], ...], few(a[1]).map(tuple))),
        inner.map(lambda a: (abc.Sequence[a[0]], few(a[1]) | few(a[1]).map(tuple))),
        inner.map(lambda a: (Box[a[0]], few(a[1]).map(Box))),
        st.sampled_from(HASHABLE).map(lambda a: (set[a[0]], few(a[1]).map(set))),
        st.builds(mapping, st.sampled_from(KEYS), inner),
        st.builds(lambda a, b: (tuple[a[0], b[0]], st.tuples(a[1], b[1])), inner, inner),
        st.builds(lambda a, b: (typing.Union[a[0], b[0]], a[1] | b[1]), inner, inner),  # noqa: UP007
        records(inner),
    )


ANNOTATED = st.recursive(st.sampled_from(LEAVES), compounds, max_leaves=5)
EXAMPLES = 5000 if os.environ.get("LAYERKIT_SOAK") else 100
thorough = settings(max_examples=EXAMPLES, deadline=None, suppress_health_check=list(HealthCheck))


@thorough
@given(records(ANNOTATED), st.data())
def test_a_value_that_fits_its_annotations_arrives_as_it_was(record, data):
    kind, values = record
    value = data.draw(values)
    assert anatomy(carried(Typed(kind, Payment, Voucher, Refund), value)) == anatomy(value)


@thorough
@given(ANNOTATED, ANNOTATED, st.data())
def test_a_value_of_any_other_type_is_refused_or_arrives_as_it_was(declared, actual, data):
    kind = holder(declared[0])
    value = kind(data.draw(actual[1]))
    try:
        arrived = carried(Typed(kind, Voucher), value)
    except SendError:
        return
    assert anatomy(arrived) == anatomy(value)


@pytest.mark.parametrize(
    ("hint", "item"),
    [
        (list[str], "admin"),
        (list[int], (1,)),
        (list[int], [True]),
        (tuple[int, int], (1, 2, 3)),
        (int, None),
        (int, Rights.READ),
        (str, Name("a")),
        (Decimal, 1.5),
        (Decimal, Decimal("sNaN")),
        (dt.date, dt.datetime(2020, 1, 2, 3)),
        (dt.timedelta, dt.timedelta(days=10**8, microseconds=1)),
        (dict[str, int], collections.Counter("a")),
        (dict[str | uuid.UUID, int], {uuid.UUID(int=1): 1}),
        (Literal[1], True),
        (Options, {"size": 1}),
        (Payment, Voucher(1, "not given to Typed")),
        (Any, Colour.RED),
        (pair := enum.Enum("Pair", {"A": (1, 2)}), pair.A),
    ],
)
def test_send_refuses_what_would_arrive_changed(hint, item):
    kind = holder(hint)
    with pytest.raises(SendError, match="cannot send Holder"):
        Typed(kind).encode(kind(item))


def test_a_refusal_names_the_field():
    kind = holder(list[Payment])
    with pytest.raises(SendError, match=r"Holder\.item\.1\.cents: expected int, not str"):
        Typed(kind).encode(kind([Payment(1), Payment("2")]))
    with pytest.raises(ConfigError, match=r"Holder\.item: complex"):
        Typed(holder(complex))


def test_a_tree_travels_but_a_circle_does_not():
    tree = Tree([Tree([])])
    assert carried(Typed(Tree), tree) == tree
    tree.children.append(tree)
    with pytest.raises(SendError, match="contains itself"):
        Typed(Tree).encode(tree)


@pytest.mark.parametrize("fold", [0, 1])
@pytest.mark.parametrize(
    "moment", [dt.datetime(2021, 10, 31, 1, 30), dt.datetime(2021, 3, 28, 1, 30)]
)
@pytest.mark.parametrize("hint", [dt.datetime, dt.datetime | None, Any])
def test_a_time_zone_arrives_also_when_the_clocks_change(hint, moment, fold):
    kind = holder(hint)
    value = kind(moment.replace(tzinfo=zoneinfo.ZoneInfo("Europe/Lisbon"), fold=fold))
    assert anatomy(carried(Typed(kind), value)) == anatomy(value)


def test_hooks_do_not_change_a_value_twice_and_validators_run_at_both_ends():
    @attrs.define
    class Price:
        cents: int = attrs.field(
            converter=lambda euros: euros * 100, validator=attrs.validators.ge(0)
        )
        trail: list[str] = attrs.Factory(list)

        def __attrs_post_init__(self):
            self.trail.append("built")

    codec = Typed(Price)
    assert attrs.astuple(carried(codec, Price(2))) == (200, ["built"])
    with pytest.raises(ValueError, match="must be >= 0"):
        codec.decode({"$type": "Price", "cents": -1})
    with pytest.raises(SendError, match="every receiver would drop"):
        codec.encode(assemble(Price, {"cents": -1, "trail": []}))


def test_a_field_that_cannot_travel_must_be_derived_or_not_compared():
    @dataclasses.dataclass
    class Search:
        text: str
        pattern: re.Pattern = dataclasses.field(init=False)
        lock: threading.Event = dataclasses.field(
            init=False, compare=False, default_factory=threading.Event
        )

        def __post_init__(self):
            self.pattern = re.compile(self.text)

    search = Search("a+")
    assert carried(Typed(Search), search) == search
    search.pattern = re.compile("b")
    with pytest.raises(SendError, match="would not arrive equal"):
        Typed(Search).encode(search)


def test_setters_do_not_change_a_value_twice():
    @dataclasses.dataclass
    class Doubled:
        size: int

        def __setattr__(self, name, value):
            object.__setattr__(self, name, 2 * value)

    @dataclasses.dataclass
    class Scaled:
        size: int

    Scaled.size = property(lambda self: self._size, lambda self, n: setattr(self, "_size", 2 * n))
    assert carried(Typed(Doubled), Doubled(1)).size == 2
    with pytest.raises(SendError, match="would not arrive equal"):
        Typed(Scaled).encode(Scaled(1))


CAT = dataclasses.make_dataclass("Cat", [("kind", Literal["cat"])])
DOG = dataclasses.make_dataclass("Dog", [("kind", Literal["dog"])])


@pytest.mark.parametrize(
    ("hint", "data", "item"),
    [
        (Payment | Tree, {"children": []}, Tree([])),
        (Voucher | Tree | None, {"cents": 1, "code": "a"}, Voucher(1, "a")),
        (CAT | DOG, {"kind": "dog"}, DOG("dog")),
        (abc.Sequence[int], [1], (1,)),
        (Decimal, 12, Decimal(12)),
        (dict[Decimal, Colour], {"1.0": "red"}, {Decimal("1.0"): Colour.RED}),
        (Literal["now"] | dt.date, "2020-01-02", dt.date(2020, 1, 2)),
        (collections.defaultdict[str, int], {"a": 1}, collections.defaultdict(int, a=1)),
    ],
)
def test_what_released_nodes_send_without_notes_is_decoded(hint, data, item):
    kind = holder(hint)
    assert anatomy(Typed(kind).decode({"$type": "Holder", "item": data})) == anatomy(kind(item))


def test_a_note_cannot_make_the_receiver_build_another_class():
    payload = {"$type": "Holder", "item": {"children": []}, "$kinds": [[["item"], "Tree"]]}
    for hint in (Any, Payment, Payment | None):
        with pytest.raises(ValueError, match="not a sound Holder"):
            Typed(holder(hint)).decode(payload)
