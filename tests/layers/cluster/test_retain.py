import math
import threading

import attrs
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import layerkit
from layerkit import ConfigError, SendError
from layerkit.codecs import Typed
from layerkit.events import Retracted
from layerkit.sim import Simulation
from tests.composition.stacks import WrapsPayload
from tests.faults.apis import EVERY_API, on
from tests.faults.test_quadratic_setup import cost
from tests.layers.cluster.support import Cluster
from tests.support import SOAK, eventually, layers_of, payloads

STACKS = {
    "cluster": "cluster",
    "wrapped": [WrapsPayload, "sender-order", {"include": "cluster"}],
    **{name: ["retain", "presence", *layers_of(name)] for name in ("tcp", "livefeeds")},
}


def latest(node):
    return {(each.source, each.key): each.payload for each in node.received}


@pytest.mark.parametrize("name", STACKS)
def test_a_latecomer_has_each_last_value_once_when_it_is_ready(name):
    group = Cluster(4, STACKS[name])
    first, second, *_ = group.nodes
    for value in range(3):
        first.send(value, key="load", retain=True)
    second.send("b", topic="t", key="load", retain=True)
    second.send("gone", key="other", retain=True)
    second.retract("other")
    second.send("not retained", key="plain")
    group.sim.run(400)
    late = group.open(4, join="n3:1")
    late.subscribe()
    late.ready()
    expected = [("n0:1", None, "load", 2), ("n1:1", "t", "load", "b")]
    assert sorted((m.source, m.topic, m.key, m.payload) for m in late.received) == expected
    group.sim.run(60)
    assert len(late.received) == 2


def test_a_value_that_was_sent_just_before_the_join_is_there_too():
    group = Cluster(3)
    group.nodes[2].send("fresh", key="k", retain=True)
    late = group.open(3)
    late.ready()
    assert payloads(late) == ["fresh"]


def test_a_later_subscription_gets_what_it_matches_once():
    sender, receiver = (group := Cluster(2)).nodes
    receiver.subscribe("a")
    for topic, size in ("a", 1), ("b", 2), ("b", 3):
        sender.send({"size": size}, topic=topic, key=f"k{size}", retain=True)
    group.sim.run(1)
    for arguments, sizes in ((("b", "size > 2"), [1, 3]), ((), [1, 3, 2]), (("b",), [1, 3, 2])):
        receiver.subscribe(*arguments)
        receiver.ready()
        assert [each["size"] for each in payloads(receiver)] == sizes


@on(*EVERY_API)
async def test_subscribing_again_brings_the_values_that_no_subscription_matched_meanwhile(api):
    got = []
    sender = await api.open("cluster")
    receiver = await api.open("cluster", join=sender.address, on_message=got.append)
    room, _ = receiver.subscribe("room"), receiver.subscribe("room", "standing")
    await api.wait(receiver.ready(10))
    for key in "kept", "forgotten":
        await api.wait(sender.send({"standing": key == "kept"}, topic="room", key=key, retain=True))
    await api.until(lambda: len(got) == 2)
    room.cancel()
    receiver.subscribe("room")
    await api.wait(receiver.ready(10))
    assert [each.key for each in got] == ["kept", "forgotten", "forgotten"]


def test_no_value_is_delivered_for_a_node_that_has_left():
    _, worker, watcher = (group := Cluster(3)).nodes
    group.sim.partition([watcher])
    group.sim.run(30)
    worker.send("online", key="status", retain=True)
    worker.send("a plain message is still repaired", key="plain")
    group.sim.run(2)
    worker.close()
    group.sim.run(30)
    group.sim.heal()
    group.sim.run(120)
    assert payloads(watcher) == ["a plain message is still repaired"]


def test_a_joiners_work_grows_in_proportion_to_the_values():
    def join(count):
        group = Cluster(1, settings={"retain.capacity": "16MiB"})
        group.sim.network.bandwidth = 1e9
        for number in range(count):
            group.nodes[0].send(bytes(1500), topic="theirs", key=str(number), retain=True)
        group.open(1).ready()
        group.sim.run(1)
        late = group.open(2)
        late.subscribe("mine")
        return cost(late.ready)

    assert join(1200) < 7 * join(200)


def test_values_go_with_their_sender():
    group = Cluster(3)
    for node in group.nodes[1:]:
        node.send(node.address, key="k", retain=True)
    group.sim.run(1)
    group.nodes[1].close()
    group.sim.crash(group.nodes[2])
    group.open(2).ready()  # The same address, without the value.
    late = group.open(3)
    group.sim.run(400)
    assert late.received == []
    assert group.nodes[0].stats()["retain"]["stored_bytes"] == 0


def test_they_come_again_when_their_sender_does():
    sender, receiver = (group := Cluster(2)).nodes
    sender.send("kept", key="a", retain=True)
    sender.send("retracted", key="b", retain=True)
    group.sim.run(1)
    group.sim.partition([sender])
    group.sim.run(30)
    sender.retract("b")
    group.sim.run(400)
    group.sim.heal()
    group.sim.run(60)
    assert payloads(receiver) == ["kept", "retracted", "kept"]


def test_no_retained_value_follows_a_newer_plain_one():
    sender, receiver = (group := Cluster(2)).nodes
    receiver.subscribe("plain")
    sender.send("old", topic="kept", key="k", retain=True)
    sender.send("new", topic="plain", key="k")
    group.sim.run(1)
    receiver.subscribe("kept")
    late = group.open(2)
    group.sim.run(10)
    assert (payloads(receiver), payloads(late)) == (["new"], ["old"])


def test_the_store_is_bounded_and_a_full_one_fits_no_inbox():
    group = Cluster(2, settings={"app.inbox": 10})
    sender, count = group.nodes[0], 0
    with pytest.raises(SendError, match=r"retain\.capacity"):
        while True:
            sender.send(bytes(1000), key=f"k{count}", retain=True)
            count += 1
    assert 900 < count < 1000
    sender.send(bytes(1000), key="k0", retain=True)
    sender.retract("k1")
    sender.send(bytes(1000), key="k", retain=True)
    group.sim.run(10)
    late = group.open(2, on_view=None)
    group.sim.slow(late, math.inf)  # As a program that receives only once it is ready.
    group.sim.run(5)
    assert late.is_ready
    group.sim.slow(late, 0)
    group.sim.run(1)
    assert len(late.received) == count


def test_misuse_is_refused():
    sim = Simulation()
    with pytest.raises(ConfigError, match="needs the layer `retain`"):
        sim.open("gossip").send(1, key="k", retain=True)
    for options in ({}, {"key": "k", "to": "b:1"}):
        with pytest.raises(SendError, match="needs a `key`"):
            sim.open("cluster").send(1, retain=True, **options)


changes = st.tuples(st.integers(0, 2), st.sampled_from("abcd"), st.booleans(), st.floats(0, 1))


@settings(max_examples=300 if SOAK else 15)
@given(st.lists(changes, max_size=40), st.integers(0, 1000))
def test_replicas_converge_over_a_broadcast_that_loses_and_reorders(steps, seed):
    stack = ["retain", "presence", {"gossip": {"fanout": 1}}, "lpbcast", "udp"]
    stack.insert(-1, {"secure": {"secret": "so that no datagram comes twice"}})
    group = Cluster(4, stack, seed=seed, settings={"presence.timeout": 30})
    group.sim.network.loss, group.sim.network.jitter = 0.1, 0.3
    expected = {}
    for value, (number, key, retracts, pause) in enumerate(steps):
        sender = group.nodes[number]
        if retracts:
            sender.retract(key)
            expected.pop((sender.address, key), None)
        else:
            sender.send(value, key=key, retain=True)
            expected[sender.address, key] = value
        group.sim.run(pause**3)
    group.sim.network.loss = 0
    group.sim.run(60)
    witness, late = group.nodes[3], group.open(4, join="n3:1")
    late.ready()
    assert latest(late) == expected
    assert latest(witness).items() >= expected.items()
    assert witness.stats()["retain"]["values"] == len(expected)
    for place in latest(witness):
        values = [m.payload for m in witness.received if (m.source, m.key) == place]
        assert values == sorted(set(values))


def test_every_call_of_ready_waits_until_on_message_has_had_the_values():
    def slowly(message):
        may_go_on.wait(20)
        got.append(message.payload)

    got, may_go_on = [], threading.Event()
    with layerkit.open("cluster") as first:
        first.send(12, key="load", retain=True)  # It is alone, so this is sent as the next joins.
        with layerkit.open("cluster", join=first.address, on_message=slowly) as second:
            eventually(lambda: second.stats()["app"]["delivered"] and second._app.ready)
            for _ in range(2):
                with pytest.raises(TimeoutError):
                    second.ready(0.05)
            may_go_on.set()
            second.ready(10)
            assert got == [12]


def holding(node, topic=None):
    return sorted((each.source, each.key, each.payload) for each in node.retained(topic))


def test_the_values_that_hold_can_be_listed_and_their_ends_are_told():
    watcher, stays, crashes = (group := Cluster(3)).nodes
    watcher.subscribe("room")
    watcher.on(Retracted, (ended := []).append)
    for node, keys in (watcher, "w"), (stays, "abc"), (crashes, "d"):
        for key in keys:
            node.send(key.upper(), topic="room", key=key, retain=True)
    stays.send("X", topic="hall", key="x", retain=True)
    group.sim.run(1)
    assert [key for _, key, _ in holding(watcher, "room")] == list("wabcd")
    assert holding(watcher) == holding(crashes) and len(holding(watcher)) == 6

    watcher.retract("w")
    stays.retract("x")
    stays.retract("a")
    stays.send("B", topic="hall", key="b", retain=True)
    stays.send("new", topic="room", key="c", retain=True)
    group.sim.crash(crashes)
    group.sim.run(20)
    assert holding(watcher, "room") == [("n1:1", "c", "new")]
    gone = [("n1:1", "a"), ("n1:1", "b"), ("n2:1", "d")]
    assert sorted(ended, key=str) == [Retracted(*each, "room") for each in gone]


def test_a_retraction_that_was_missed_is_told_when_the_values_are_compared():
    stack = ["retain", "presence", {"drop": {"probability": 0}}, "tcp"]
    owner, watcher = (group := Cluster(2, stack)).nodes
    watcher.on(Retracted, (ended := []).append)
    owner.send(1, key="k", retain=True)
    group.sim.run(1)
    owner.configure({"drop.probability": 1})
    owner.retract("k")
    owner.configure({"drop.probability": 0})
    group.sim.run(0.01)
    assert (holding(watcher), ended) == ([("n0:1", "k", 1)], [])
    group.sim.run(10)
    assert (holding(watcher), ended) == ([], [Retracted("n0:1", "k", None)])


def test_listed_values_go_through_the_codec_and_need_the_layer():
    @attrs.define
    class Seat:
        row: int

    channel = Simulation().open("cluster", codec=Typed(Seat))
    channel.send(Seat(3), key="k", retain=True)
    channel.ready()
    assert [each.payload for each in channel.retained()] == [Seat(3)]
    with pytest.raises(ConfigError, match="`retained` needs the layer `retain`"):
        Simulation().open("tcp").retained()
