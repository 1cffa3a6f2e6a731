"""The row "quadratic set-up". Cost is counted in calls, which no machine's speed changes."""

import contextlib
import cProfile
import itertools
import sys

import attrs
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import layerkit
from layerkit import events
from layerkit.api.subscriptions import Subscriptions
from layerkit.filters import EVERYTHING, parse, summary
from layerkit.filters.summary import Interest
from layerkit.sim import Simulation
from tests.faults.apis import on
from tests.support import SOAK, layers_of, payloads


@contextlib.contextmanager
def counting_calls():
    """Of Python functions, on this thread. Call what it gives for the number."""
    counter = itertools.count()
    sys.setprofile(lambda *_: next(counter))
    try:
        yield counter.__next__
    finally:
        sys.setprofile(None)


def cost(work):
    with counting_calls() as calls:
        work()
    return calls()


@attrs.define
class Spy(layerkit.Layer):
    heard: list = attrs.field(factory=list, init=False)

    @layerkit.down(events.Subscribe)
    def note(self, event, ctx):
        self.heard.append(event.filter)


def spied(sim, stack, **options):
    channel = sim.open([Spy, *layers_of(stack)], **options)
    return channel, channel._core.bound.listed[1].session.layer.heard


def test_quadratic_setup_ten_thousand_topics(group):
    sim, sender = group.sim, group.open(0)
    receiver, announced = spied(sim, group.profile.stack, listen="n1:1", join="n0:1")
    made = []

    def subscribe(count):
        for _ in range(count):
            made.append(receiver.subscribe(f"shop/{len(made)}"))
            if len(made) % 100 == 0:
                sim.run(0.001)

    def deliver(*numbers):
        receiver.ready()
        receiver.received.clear()
        for number in numbers:
            sender.send(number, topic=f"shop/{number}")
        sim.run(2)
        return sorted(payloads(receiver))

    subscribe(10)
    assert deliver(0, 9, 10) == [0, 9]
    subscribe(10_000 - 10)
    assert deliver(0, 5000, 9999, 10_000) == [0, 5000, 9999]
    assert len(announced) < 30
    assert all(parse(each.text) == each for each in announced)  # As any peer reads it.
    assert announced[-1].matches("shop/9999", None)
    assert not announced[-1].matches("elsewhere", None)
    assert cost(lambda: receiver.subscribe("shop/1x").cancel()) < len(made) / 20
    for each in made[1:]:
        each.cancel()
    assert deliver(0, 1, 9999) == [0]
    assert announced[-1].text == '$topic == "shop/0"'
    assert len(announced) < 40


@on()
async def test_quadratic_setup_ready_means_that_all_are_in_effect(api):
    sender = await api.open("livefeeds")
    receiver = await api.open("livefeeds", join=sender.address)
    await api.wait(receiver.ready(30))
    count = 10_000 if SOAK else 2500
    for number in range(count):
        receiver.subscribe(f"topic {number}")
    receiver.subscribe("the last", "n > 0")
    await api.wait(receiver.ready(30))
    for n in (0, 1):
        await api.wait(sender.send({"n": n}, topic="the last"))
    assert (await api.wait(receiver.receive(30))).payload == {"n": 1}


def test_quadratic_setup_waiting_after_each_topic_ends_in_no_announcements():
    channel, announced = spied(Simulation(), "livefeeds")
    for number in range(3000):
        channel.subscribe(f"t{number}")
    channel.ready()
    announced.clear()
    for number in range(3000, 10_000):
        channel.subscribe(f"t{number}")
        channel.ready()
    assert len(announced) <= summary.MAX_RANGES


SHAPES = {
    "topics": lambda n: Interest(f"t{n}", EVERYTHING),
    "one condition on many topics": lambda n: Interest(f"t{n}", parse('kind == "bid"')),
    "many conditions on one topic": lambda n: Interest("t5", parse(f"lot == {n}")),
    "many bounds": lambda n: Interest(None, parse(f"lot < {n}")),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_quadratic_setup_matching_costs_the_same(shape):
    def matching(count):
        wanted = Subscriptions()
        for number in range(count):
            wanted.add(SHAPES[shape](number))
        assert wanted.matches("t5", {"kind": "bid", "lot": 5})
        messages = [("t5", {"kind": "bid", "lot": 5}), ("other", {"kind": "bid", "lot": 10**6})]
        return cost(lambda: [wanted.matches(*each) for each in messages])

    assert matching(2000) < 1.5 * matching(10)


TOPICS = st.none() | st.text('ab"\\é\ud7ff\U0010ffff', max_size=4)
CONDITIONS = st.sampled_from(["true", "false", "n == 1", "n > 1 or m == 2", '$topic != "a"'])
INTERESTS = st.builds(Interest, TOPICS, CONDITIONS.map(parse))
BODIES = [None, {"n": 1}, {"n": 2}, {"m": 2}]


@settings(max_examples=60)
@given(st.sets(INTERESTS, max_size=40), TOPICS, st.sampled_from([60, 200, 400, 16384]))
def test_quadratic_setup_what_is_announced_is_never_narrower(interests, other, limit):
    wanted = Subscriptions()
    for each in interests:
        wanted.add(each)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(summary, "MAX_LENGTH", limit)
        patch.setattr(summary, "MAX_RANGES", 3)
        made = summary.summarise(interests, lambda whole: whole)
    announced = parse(made.filter.text)
    assert len(announced.text) <= limit
    for topic, body in itertools.product({other, *(each.topic for each in interests)}, BODIES):
        exact = any(each.filter.matches(topic, body) for each in interests)
        assert wanted.matches(topic, body) == exact
        assert announced.matches(topic, body) == exact or (made.open_to and not exact)


def test_quadratic_setup_a_condition_at_the_limit_is_announced_as_its_topic():
    deep = "x == 0"
    for number in range(32):
        deep = f"a == {number} or b == {number} and ({deep})"
    deep = deep.replace("(x == 0)", "(x == 0 or y == 0)")
    channel, announced = spied(Simulation(), "livefeeds")
    channel.subscribe("deep", deep)
    assert announced[-1].text == '$topic == "deep"'


def test_quadratic_setup_a_thousand_channels(group):
    stack, count = group.profile.stack, 1000 if SOAK else 50
    nodes = [group.sim.node(listen="n0:1"), group.sim.node(listen="n1:1", join="n0:1")]
    pairs = []

    def open_more(more):
        for _ in range(more):
            pairs.append([node.open(stack, name=f"c{len(pairs)}") for node in nodes])

    open_more(5)
    early = cost(lambda: open_more(5))
    open_more(count - 15)
    assert cost(lambda: open_more(5)) < 1.2 * early
    for sender, receiver in (pairs[0], pairs[-1]):
        receiver.subscribe()
        receiver.ready()
        assert group.reaches(sender, receiver, within=0.5)


@on("aio", "tx")
async def test_quadratic_setup_channels_on_a_loop(api):
    """The blocking API runs the same code, on a thread that this cannot count on."""
    node, names = api.node(), map(str, itertools.count())

    def open_more(more):
        return [node.open("tcp", name=next(names), on_message=print) for _ in range(more)]

    open_more(5)
    early = cost(lambda: open_more(5))
    open_more(985)
    assert cost(lambda: open_more(5)) < 1.2 * early


@pytest.mark.parametrize("where", [None, "price > {}"])
def test_a_subscription_unlike_the_others_costs_the_same_among_many(where):
    def calls(rooms):
        sim = Simulation(seed=1)
        sender = sim.open("livefeeds", listen="a:1")
        channel = sim.open("livefeeds", listen="b:1", join="a:1")
        for number in range(rooms):
            channel.subscribe(topic=f"room-{number}")
        sim.run(5)
        with cProfile.Profile() as profile:
            for number in range(10):
                topic = f"{number}-own"
                own = channel.subscribe(*((None, where.format(number)) if where else (topic,)))
                sim.run(0.5)
                sender.send({"price": 100}, topic=topic)
                sim.run(0.5)
                own.cancel()
        sender.send({"price": 0}, topic="room-7")
        sim.run(1)
        assert len(channel.received) == 11
        return sum(each.callcount for each in profile.getstats())

    assert calls(5000) < 1.2 * calls(1000)
