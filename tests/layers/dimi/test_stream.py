"""Order, repair, gaps and pace."""

import math

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from layerkit import dimi
from layerkit.lab.families.dimi import has_cycle
from layerkit.layers.dimi import wire
from layerkit.layers.dimi.stream.buffer import ALWAYS_KEPT, BufferPool, MessageBuffer
from layerkit.layers.dimi.stream.reorder import ReorderBuffer
from layerkit.layers.dimi.wire import Data
from layerkit.notices import Gap, Undelivered
from layerkit.sim import Simulation, Wired
from layerkit.testing import Fault, Trial, fault_schedules, seeds
from tests.support import SOAK, drops, payloads


def test_the_header(net):
    producer, _, consumer = net.chain(2, filters_use="zip")
    began = producer._host.wall_time()
    producer.send("first")
    producer.send("x" * 1000, topic="t", key="k")
    net.run(1)
    first, second = (message.header for message in consumer.received)
    assert (first.sequence_number, second.sequence_number) == (0, 1)
    assert second.channel_name == "dimi://root:1/default"
    assert second.origin_name == "dimi://c0:1/default"
    assert second.path == (second.channel_name, second.origin_name)
    assert second.production_timestamp == began
    assert second.origin_timestamp == pytest.approx(began + 0.005, abs=0.001)
    assert (second.type, first.filtered, second.filtered) == ("DATA", False, True)
    assert 1000 < second.content_size < 1030


def test_a_tenth_of_the_units_crash_and_nobody_misses_anything(net):
    producer = net.open("root")
    consumers = [net.open(f"c{n}", "root:1") for n in range(30)]
    net.run(2)
    inner = [each for each in consumers if net.tree(each)["children"]]
    victims = [inner[0], inner[-1], next(each for each in consumers if each not in inner)]
    net.stream(producer, range(100), period=0.05)
    net.run(2)
    for victim in victims:
        net.sim.crash(victim)
    net.run(12)
    for consumer in consumers:
        if consumer not in victims:
            assert payloads(consumer) == list(range(100))
            assert net.told(consumer, Gap) == []


def test_a_gap_beyond_the_buffer_is_reported_exactly(net):
    producer, inner, consumer = net.chain(2, stream_buffer="20kB")
    net.stream(producer, range(1000), size=100)
    net.run(1)
    net.sim.crash(inner)
    net.run(12)
    got = net.numbers(consumer)
    assert got == sorted(set(got))
    assert (got[0], got[-1]) == (0, 999)
    assert net.told(consumer, Gap) == [Gap("root:1", 1000 - len(got))]


def test_what_a_new_parent_never_had_comes_from_the_root(net):
    producer, inner, consumer = net.chain(2, tree_improve=0)
    net.stream(producer, range(1500))
    net.run(3)
    net.sim.partition([consumer])
    inner.close(0)
    net.run(3)
    net.enter("young", tree_improve=0)
    net.sim.heal()
    net.run(20)
    assert net.tree(consumer)["parents"] == ["young:1"]
    assert payloads(consumer) == list(range(1500))


def test_a_late_joiner_starts_where_the_stream_is(net):
    producer, _ = net.group(1)
    net.stream(producer, range(5))
    net.run(3)
    late = net.enter("late")
    producer.send("new")
    net.run(1)
    assert (payloads(late), late.notices()) == (["new"], [])


def test_early_sends_are_held_for_the_first_consumers(net):
    producer = net.open("root", stream_buffer="10kB", tree_max_children=1)
    net.stream(producer, range(100))
    net.run(60)
    consumers = [net.open(f"c{n}", "root:1") for n in range(3)]
    net.run(2)
    (notice,) = net.told(producer, Undelivered)
    assert [payloads(each) for each in consumers] == [list(range(notice.unsent, 100))] * 3


def test_a_stalled_application_does_not_hold_up_its_children(net):
    producer, inner, leaf = net.chain(2, stream_buffer="200kB", app_inbox=10)
    net.sim.slow(inner, math.inf)
    net.stream(producer, range(1000), period=0.002, size=500)
    net.run(2.2)
    assert net.numbers(leaf) == list(range(1000))
    assert inner.stats()["stream"]["history_bytes"] <= 200_000
    missed = drops(inner)["gap"]
    net.sim.slow(inner, 0)
    net.run(1)
    assert len(inner.received) + missed + 1 >= 1000 > len(inner.received)
    assert sum(gap.count for gap in net.told(inner, Gap)) == 1000 - len(inner.received)


@pytest.mark.parametrize(("wait_for", "slow", "buffer"), [("most", 3, "3MB"), ("all", 1, "500kB")])
def test_the_producer_keeps_to_the_pace_of_consumers_far_below(net, wait_for, slow, buffer):
    given = {"stream_buffer": buffer, "stream_wait_for": wait_for, "tree_improve": 0}
    producer, *consumers = net.chain(5, app_inbox=10, **given)
    for consumer in consumers[-slow:]:
        net.sim.slow(consumer, 0.02)
    for number in range(400):
        producer.send([number, bytes(10_000)])
    net.run(2)
    assert producer.stats()["app"]["backlog"] > 0
    net.run(11)
    assert [net.numbers(each) for each in consumers] == [list(range(400))] * 5


def test_close_waits_for_the_whole_tree_and_then_ends_every_consumer(net):
    producer, _, last = net.chain(2)
    net.sim.throttle(last, 1e6)
    for number in range(20):
        producer.send([number, bytes(10_000)])
    assert producer.close() == 20
    net.run(1)
    assert producer.left is None
    net.run(2)
    assert (producer.left, net.numbers(last)) == (0, list(range(20)))
    with pytest.raises(dimi.ChannelDestroyed, match="producer ended it"):
        last.ready()


def test_a_destroyed_channel_still_delivers_what_was_sent(net):
    producer, _, last = net.chain(2, app_inbox=2)
    net.sim.slow(last, 0.025)
    for number in range(200):
        producer.send(number)
    dimi.destroy(producer)
    net.run(2)
    last.ready()
    net.run(4)
    assert payloads(last) == list(range(200))
    with pytest.raises(dimi.ChannelDestroyed):
        last.ready()


@pytest.mark.parametrize("filter", [None, "diff"])
@pytest.mark.parametrize("capacity", ["2kB", "100kB"])
def test_semantic_below_may_purge_and_drop(net, filter, capacity):
    stack = ["stream", "tree", "filters", {"semantic": {"capacity": capacity}}, "tcp"]
    producer, consumer = net.group(1, stack=stack, filters_use=filter, tcp_minimal_buffers=True)
    net.sim.throttle(consumer, 4e5)
    for number in range(600):
        key = f"k{number % 7}" if number % 10 else None
        producer.send([number, net.sim.random.randbytes(1000)], key=key)
    net.run(40)
    got = net.numbers(consumer)
    assert got == sorted(set(got))
    assert {*range(0, 600, 10), *range(593, 600)} <= set(got)
    assert net.told(consumer, Gap) == []
    lost = producer.stats()["semantic"]["dropped"]
    assert lost.get("obsolete" if capacity == "100kB" else "overflow", 0) > 0
    assert capacity == "2kB" or len(got) < 300


@pytest.mark.parametrize("below", [["fifo", "udp"], ["heartbeat", "compress", "tcp"]])
def test_other_links_below(make_net, below):
    net = make_net(Wired(latency=0.005, loss=0.02))
    stack = ["stream", "tree", "diff", *below]
    producer, inner, *others = net.chain(3, stack=stack)
    net.stream(producer, range(100), period=0.05)
    net.run(2)
    net.sim.crash(inner)
    net.run(15)
    assert [payloads(each) for each in others] == [list(range(100))] * 2


def test_a_higher_priority_goes_first_over_a_full_link(net):
    here, there, order = net.sim.node(listen="root:1"), net.sim.node(listen="c:1"), []
    producers = {}
    for name, priority in (("low", 2), ("high", 1)):
        given = {"tree.priority": priority, "tcp.window": "20kB"}
        producers[name] = here.open("dimi", name=name, settings=given)
        there.open(
            "dimi", name=name, join="root:1", on_message=lambda m: order.append(m.payload[0])
        )
    net.run(1)
    for name, producer in producers.items():
        for _ in range(100):
            producer.send([name, bytes(2000)])
    net.run(5)
    assert len(order) == 200
    # Before the last of "high" go the window that "low" filled first, and one burst of 31.
    first_window = order.index("high")
    assert first_window <= 13
    assert set(order[first_window + 31 + 100 :]) == {"low"}


def test_the_stream_alone_resumes_when_its_link_has_broken(net):
    producer, consumer = net.group(1, stack=["stream", "tcp"])
    net.stream(producer, range(600), period=0.1)
    net.run(5)
    net.sim.partition([consumer])
    net.run(40)
    net.sim.heal()
    net.run(30)
    assert payloads(consumer) == list(range(600))


@settings(max_examples=300 if SOAK else 6)
@given(fault_schedules(10, spare=1, duration=10, most=5), seeds(), st.sampled_from([1, 2]))
@example([Fault("crash", 3, 1, (1, 2, 3))], 1, 1)  # Inner nodes, whose children must resume.
def test_under_faults_no_cycle_lasts_and_nothing_is_lost(schedule, seed, parents):
    given = {"tree.parents": parents, "tree.max_children": 3, "tree.improve": 2}
    trial = Trial("dimi", 10, seed=seed, settings=given | {"filters.use": "diff"}, trace=False)
    sim, since = trial.sim, []

    def look():
        trees = {each.address: each.stats()["tree"] for each in trial.running.values()}
        since[:] = since or [sim.now] if has_cycle(trees) else []
        assert not since or sim.now - since[0] < 10  # Heartbeats.
        sim.at(sim.now + 0.5, look)

    look()
    trial.run(schedule, messages=40, keys=2, duration=10, settle=120 if SOAK else 45)
    trial.check_in_order()
    trial.check_exactly_once()
    trial.check_nothing_left()


@given(
    st.lists(st.tuples(st.integers(0, 1), st.sampled_from([None, *"abc"]), st.integers(0, 900))),
    st.integers(1, 8000),
)
def test_histories_share_one_bounded_buffer(messages, limit):
    pool = BufferPool()
    histories, keys = [MessageBuffer(pool, limit, 0), MessageBuffer(pool, limit, 0)], [[], []]
    for which, key, size in messages:
        history = histories[which]
        history.append(Data(0, history.head, key, 0, 0, (), bytes(size)))
        keys[which].append(key)
        pool.trim()
        assert pool.size == sum(entry.size for x in histories for entry in x.entries.values())
        assert pool.size <= limit or all(len(x.entries) <= ALWAYS_KEPT for x in histories)
    for history, sent in zip(histories, keys, strict=True):
        for number in range(history.head):
            assert history.next_held(number) == min(n for n in history.entries if n >= number)
            if number in history.obsolete:
                assert sent[number] is not None and sent[number] in sent[number + 1 :]
        history.close()
    assert pool.size == 0


def test_a_burst_travels_in_runs_and_each_message_keeps_its_header(net):
    producer, inner, last = net.chain(2)
    before = inner.stats()["tcp"]["sent"]
    for number in range(3000):
        producer.send({"n": number})
    net.run(2)
    assert payloads(last) == [{"n": number} for number in range(3000)]
    assert [each.header.sequence_number for each in last.received] == list(range(3000))
    assert {len(each.header.path) for each in last.received} == {2}
    assert inner.stats()["tcp"]["sent"] - before < 100


def test_a_child_that_takes_no_runs_gets_their_messages_singly(net, monkeypatch):
    def fetch(self, member, start):
        self._ctx.down(wire.Fetch(self._descriptor.incarnation, start, to=member))

    monkeypatch.setattr(ReorderBuffer, "_fetch", fetch)
    producer, consumer = net.chain(1)
    for number in range(1000):
        producer.send(number)
    net.run(2)
    assert payloads(consumer) == list(range(1000))
    assert producer.stats()["tcp"]["sent"] > 1000


@pytest.mark.parametrize("seed", range(3))
def test_runs_that_overlap_or_come_early_deliver_each_message_once(seed):
    sim = Simulation(seed)
    stack = ["stream", "tree", {"drop": {"probability": 0.1}}, "tcp"]
    nodes = [
        sim.open(stack, listen=f"n{n}:1", join=["n0:1"][:n], settings={"tree.parents": 2})
        for n in range(7)
    ]
    sim.run(20)
    for number in range(3000):
        nodes[0].send(number)
        if number % 100 == 99:
            sim.run(0.05)
    sim.run(60)
    assert all(payloads(each) == list(range(3000)) for each in nodes[1:])
