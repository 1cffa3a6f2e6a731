import contextlib
import enum
import itertools

import attrs
import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from layerkit import ConfigError, Malformed, Message, Sendable, SendError
from layerkit.wire import address, frames, payload
from layerkit.wire.codec import Codec, unpack

scalars = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats(allow_nan=False)
    | st.text()
    | st.binary()
)
keys = st.text() | st.binary() | st.integers(-(2**63), 2**63)
values = st.recursive(
    scalars, lambda inner: st.lists(inner) | st.dictionaries(keys, inner), max_leaves=8
)
labels = st.none() | st.text()


@given(
    st.lists(
        st.lists(st.tuples(values, labels, st.lists(values, max_size=2)), max_size=18), max_size=3
    ),
    st.data(),
)
def test_events_survive_any_chunking(batches, data):
    codec, sent, stream = Codec(), [], frames.PREAMBLE
    for substream, batch in enumerate(batches, 1):
        messages = [Message(body, label, label) for body, label, _ in batch]
        for message, (_, _, headers) in zip(messages, batch, strict=True):
            message.header_stack += headers
        sent += messages
        stream += frames.data_frame(substream, 0, list(map(codec.encode, messages)))
    cuts = sorted(data.draw(st.lists(st.integers(0, len(stream)))))
    reader, got = frames.FrameReader(), []
    for start, end in itertools.pairwise([0, *cuts, len(stream)]):
        reader.feed(stream[start:end])
        while (frame := reader.next()) is not None:
            got += map(codec.build, unpack(frame[2]))
    assert got == sent


@given(values)
def test_a_snapshot_is_what_the_receiver_gets(value):
    assert payload.snapshot(value) == Codec().decode(Codec().encode(Message(value))).payload


class Colour(enum.Enum):
    RED = 1


@attrs.frozen
class Point:
    x: float
    y: float


@attrs.define
class Typed(Sendable):
    wire_name = "test.typed"
    number: int
    pairs: list[tuple[str, int]]
    place: Point | None
    colour: Colour
    seen: frozenset[int] = frozenset()


GOOD = ["test.typed", [], 1, [["a", 2]], [1.5, 2], 1, [3]]


def test_fields_arrive_as_they_are_annotated():
    event = Typed(1, [("a", 2)], Point(1.5, 2), Colour.RED, frozenset({3}))
    assert unpack(Codec().encode(event)) == GOOD
    assert Codec().build(GOOD) == event


def test_other_versions_may_have_more_or_fewer_fields():
    assert Codec().build([*GOOD, "from the future"]) == Codec().build(GOOD)
    assert Codec().build(GOOD[:-1]).seen == frozenset()
    with pytest.raises(Malformed, match="lacks its field `colour`"):
        Codec().build(GOOD[:-2])


@pytest.mark.parametrize(
    ("index", "wrong"),
    [
        (0, "os.system"),
        (0, 5),
        (1, None),
        (2, "1"),
        (2, True),
        (3, [["a"]]),
        (4, [1]),
        (5, 9),
        (6, [[]]),
    ],
)
def test_a_wrong_field_is_malformed(index, wrong):
    with pytest.raises(Malformed):
        Codec().build([*GOOD[:index], wrong, *GOOD[index + 1 :]])


@given(st.binary() | values.map(msgpack.packb))
def test_any_bytes_give_an_event_or_malformed(data):
    with contextlib.suppress(Malformed):
        assert isinstance(Codec().decode(data), Sendable)


@pytest.mark.parametrize(
    "data",
    [b"\xdd\x00\x0f\x00\x00" * 200_000, b"\x91" * 5000, b"\xd6\xff\0\0\0\0", b"\x81\x90\x01"],
    ids=["claimed lengths", "depth", "timestamp", "unhashable key"],
)
def test_hostile_msgpack_is_malformed(data):
    with pytest.raises(Malformed):
        unpack(data)


def looped():
    loop = []
    loop.append(loop)
    return loop


@pytest.mark.parametrize("wrong", [{1}, 2**64, {1.5: 1}, {True: 1}, [object()], "\ud800", looped()])
def test_what_is_no_payload_is_refused(wrong):
    with pytest.raises(SendError):
        payload.snapshot(wrong)


def test_addresses():
    assert address.normal(" [0:0::1]:080 ") == "[::1]:80"
    assert address.normal("LocalHost:1") == "localhost:1"
    for wrong in ("host", "::1:80", "a:65536", "a:-1", ":1", "[x]:1", "a b:1", None):
        with pytest.raises(ConfigError, match="host:port"):
            address.split(wrong)


class Text(str):
    pass


def nested(depth):
    return [nested(depth - 1), {"k": 1}] if depth else "leaf"


odd = st.sampled_from(
    [
        *(
            Text("a"),
            bytearray(b"a"),
            memoryview(b"ab"),
            (1, 2),
            {1},
            2**64,
            -(2**63) - 1,
            "\ud800",
        ),
        *(msgpack.ExtType(1, b""), msgpack.ExtType(1, b"x"), msgpack.Timestamp(1), object()),
        *({True: 1}, {None: 1}, {1.5: 1}, {(1,): 1}, {Text("a"): 1}, {memoryview(b"a"): 1}),
        *({"x" * 70: {True: 1}}, {"x" * 70: [{1: 2}, {1.0: 2}]}, *map(nested, range(60, 67))),
    ]
)


@given(st.lists(values | odd, max_size=3) | st.dictionaries(keys, values | odd, max_size=3))
def test_the_quick_check_of_a_payload_takes_and_refuses_what_the_plain_one_does(given):
    try:
        expected = payload.snapshot(given)
    except SendError as error:
        with pytest.raises(SendError) as caught:
            payload.copy_and_size(given)
        assert str(caught.value) == str(error)
    else:
        assert repr(payload.copy_and_size(given)) == repr((expected, len(msgpack.packb(expected))))
