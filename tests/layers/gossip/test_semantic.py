import random

from hypothesis import given
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from layerkit import Message, events
from layerkit.layers.gossip.buffer import ObsolescenceBuffer
from layerkit.layers.gossip.events import Have, push_for
from layerkit.layers.gossip.semantic import Semantic


def message(payload, key=None, version=0, to="b:1"):
    made = Message(payload, key=key, to=to)
    made.obsolescence = None if key is None else (("a:1", key), version)
    return made


class BufferAgainstAList(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.buffer, self.model, self.serial = ObsolescenceBuffer(), [], 0

    @rule(key=st.sampled_from([None, "x", "y"]), version=st.integers(0, 9), size=st.integers(1, 9))
    def put(self, key, version, size):
        self.serial += 1
        self.model.append(message([self.serial, size], key, version))
        self.buffer.put(self.model[-1], size, self.serial)

    @precondition(lambda self: self.model)
    @rule()
    def take(self):
        assert self.buffer.since == self.model[0].payload[0]
        self.purge()
        assert self.buffer.take() is self.model.pop(0)

    @rule()
    def purge(self):
        while (gone := self.buffer.take_obsolete()) is not None:
            self.model.remove(gone)
            subject, version = gone.obsolescence
            marks = [each.obsolescence for each in self.model if each.key]
            assert any(mark[0] == subject and mark[1] >= version for mark in marks)
        keys = [each.key for each in self.model if each.key]
        assert len(keys) == len(set(keys))

    @precondition(lambda self: self.model)
    @rule(seed=st.integers())
    def drop_at_random(self, seed):
        self.purge()
        self.model.remove(self.buffer.take_any(random.Random(seed).randrange))

    @invariant()
    def counts(self):
        assert len(self.buffer) == len(self.model)
        assert self.buffer.size == sum(each.payload[1] for each in self.model)


TestBuffer = BufferAgainstAList.TestCase


def drained(node):
    node.up(events.Writable("b:1"))
    assert node.stats()["buffers"] == node.stats()["buffered_bytes"] == 0
    return [each.payload for each in node.below if isinstance(each, Message)]


def test_a_short_wait_drops_nothing(harness):
    node = harness(Semantic())
    node.up(events.Blocked("b:1"))
    for version in range(100):
        node.down(message(version, "k", version))
    assert (node.below, node.above) == ([], [])
    assert drained(node) == list(range(100))


def test_a_long_wait_drops_the_obsolete(harness):
    node = harness(Semantic())
    node.up(events.Blocked("b:1"))
    for version in range(100):
        node.down(message(version, "k", version))
    node.down(message("unkeyed"))
    node.advance(1)
    assert drained(node) == [99, "unkeyed"]


def test_overflow_drops_the_obsolete_first_and_then_at_random(harness):
    node = harness(Semantic(capacity=2000))
    node.up(events.Blocked("b:1"))
    for version in range(1000):
        node.down(message(version, "k", version))
    assert set(node.stats()["dropped"]) == {"obsolete"}
    assert node.above == []
    for number in range(1000, 2000):
        node.down(message(number))
        assert node.stats()["buffered_bytes"] <= 2000
    assert node.above == [events.Blocked("b:1")]
    kept = drained(node)
    assert kept == sorted(kept) != list(range(kept[0], kept[0] + len(kept)))
    assert sum(node.stats()["dropped"].values()) == 2000 - len(kept)
    assert node.above[-1] == events.Writable("b:1")


def test_buffers_share_one_copy_and_control_goes_first(harness):
    node, body = harness(Semantic()), bytes(1000)
    for peer in ("b:1", "c:1"):
        node.up(events.LinkUp(peer))
        node.up(events.Blocked(peer))
    node.down(message(body, to=None))
    node.down(Have([], to="b:1"))
    node.up(events.Writable("b:1"))
    node.up(events.Writable("c:1"))
    assert [(type(each), each.to) for each in node.below] == [
        (Have, "b:1"),
        (Message, "b:1"),
        (Message, "c:1"),
    ]
    assert node.below[1].payload is node.below[2].payload is body


@given(st.lists(st.lists(st.sampled_from("abcdefghijkl"), min_size=1, max_size=4), max_size=8))
def test_pushes_with_keys_stay_whole_in_the_buffer_until_a_rumor_is_obsolete(bursts):
    buffer, keys = ObsolescenceBuffer(), []
    for burst in bursts:
        key, several = (None, burst) if len(burst) > 1 else (burst[0], None)
        bodies = [b"x"] * len(burst)
        buffer.put(push_for("b:1", ("a:1", 1), len(keys), 1, key, bodies, None, several), 50, 0)
        keys += burst
    if len(set(keys)) == len(keys):
        assert len(buffer) == len(bursts)
    while buffer.take_obsolete() is not None:
        pass
    left = [single.number for _ in range(len(buffer)) for single in buffer.take().singles()]
    assert left == sorted({key: number for number, key in enumerate(keys)}.values())
    assert buffer.size == 0
