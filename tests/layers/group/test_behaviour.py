import math
import tracemalloc

import pytest

from layerkit import ConfigError, LayerkitError, notices
from layerkit.sim import Simulation, Wired
from layerkit.testing import History
from tests.faults.apis import ON_A_LOOP, on
from tests.faults.test_simulated import weight
from tests.layers.group.support import Members
from tests.support import SOAK, payloads


class Table:
    """A state whose `apply` returns the old value, and raises for the keys in `poison`."""

    def __init__(self, poison=()):
        self.data, self.poison, self.restores = {}, list(poison), 0

    def apply(self, message):
        key, value = message.payload
        if key in self.poison:
            self.poison.remove(key)
            raise ValueError(f"cannot set {key}")
        old, self.data[key] = self.data.get(key), value
        return old

    def snapshot(self):
        return self.data

    def restore(self, snapshot):
        self.data, self.restores = snapshot, self.restores + 1

    @property
    def options(self):
        return {"state": self, "on_message": self.apply}


def replicas(*tables, network=None, **options):
    sim = Simulation(1, network or Wired(latency=0.002, bandwidth=1e9))
    nodes = [
        sim.open("replicated", listen=f"n{n}:1", join=["n0:1"][:n], **each.options, **options)
        for n, each in enumerate(tables)
    ]
    for node in nodes:
        node.ready()
    return sim, nodes


def test_thirty_two_members_form_a_group_and_deliver():
    group = Members(32, settings={"primary.expect": 32})
    group.send(*group.nodes)
    group.check(after=1)
    assert len(group.history[group.nodes[0]].applied) == len(group.nodes[0].view.members) == 32


def test_memory_is_flat():
    sim, nodes = replicas(Table(), Table(), Table())
    weights = []
    for _ in range(4):
        for number in range(250_000 if SOAK else 2000):
            nodes[number % 3].send([number % 50, number])
            if number % 100 == 99:
                sim.run(0.005)
        sim.run(2)
        weights.append(sum(map(weight, nodes)))
    assert nodes[0].stats()["primary"]["position"] == (1_000_000 if SOAK else 8000)
    assert weights[3] < 1.05 * weights[1]


def test_a_large_snapshot_takes_little_memory_and_survives_its_donor():
    size = 100_000_000 if SOAK else 20_000_000
    tables = [Table() for _ in range(4)]
    tables[0].data = dict.fromkeys(range(size // 10_000), bytes(10_000))
    sim, nodes = replicas(*tables[:3], settings={"state-transfer.buffer": "1MB"})
    donor = next(each for each in nodes if each.address == list(each.view.members)[-1])
    tracemalloc.start()
    joiner = sim.open("replicated", listen="n3:1", join="n0:1", **tables[3].options)
    sim.run(size / 4e8)
    assert donor.stats()["state-transfer"]["buffered_bytes"] > 0
    sim.crash(donor)
    nodes[0].send(["meanwhile", 1])
    joiner.ready()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    sim.run(1)
    assert tables[3].data == tables[0].data
    assert peak < 1.1 * size + 5_000_000  # The joiner's own copy, and little more.


def test_all_start_from_the_oldest_members_state():
    tables = [Table(), Table(), Table()]
    tables[0].data["seeded"] = True
    replicas(*tables)
    assert [each.data for each in tables] == [{"seeded": True}] * 3


def test_a_member_whose_callback_raises_gets_the_state_again():
    tables = [Table("ac"), Table(), Table()]
    sim, nodes = replicas(*tables)
    with pytest.raises(ValueError, match="cannot set a"):
        nodes[0].submit(["a", 1])
    for key in "bcd":
        sim.run(1)
        nodes[1].submit([key, 1])
    sim.run(1)
    assert [each.data for each in tables] == [dict.fromkeys("abcd", 1)] * 3
    assert (tables[0].restores, nodes[0].submit(["a", 2])) == (2, 1)


@pytest.mark.parametrize("poisons", [("ab", "", ""), ("a", "a", "a")], ids=["twice", "everywhere"])
def test_a_callback_that_keeps_raising_ends_its_channel(poisons):
    sim, nodes = replicas(*map(Table, poisons))
    for key in "ab":
        if not nodes[1]._core.ended:
            nodes[1].send([key, 1])
        sim.run(1)
    with pytest.raises(LayerkitError, match="has left the group: its callback"):
        nodes[0].submit(["c", 1])
    if not poisons[1]:
        assert (len(nodes[1].view.members), nodes[1].submit(["b", 2])) == (2, 1)


def test_a_snapshot_that_is_no_payload_ends_the_joiner_and_not_the_group():
    tables = [Table() for _ in range(4)]
    sim, nodes = replicas(*tables[:3])
    for table in tables[:3]:
        table.data["odd"] = {1, 2}
    joiner = sim.open("replicated", listen="n3:1", join="n0:1", **tables[3].options)
    with pytest.raises(LayerkitError, match="has left the group"):
        joiner.ready()
    assert "not a payload" in str(joiner.notices()[0])
    assert nodes[0].submit(["k", 1]) is None


def test_a_submit_that_was_applied_while_its_sender_was_out_says_so():
    group = Members(3)
    leader, _, sender = group.nodes
    group.when("group.data", lambda packet: [group.sim.cut(e, sender) for e in group.nodes[:2]])
    group.sim.at(group.sim.now + 20, group.sim.heal)
    with pytest.raises(TimeoutError, match="has been applied"):
        group.submit(sender, timeout=60)
    group.check()
    assert group.history[leader].applied == ["m1"]


@pytest.mark.parametrize("stack", ["group", "replicated"])
def test_a_member_that_stays_behind_is_excluded_and_comes_back(stack):
    group = Members(3, stack, settings={"app.inbox": 10, "group.window": "10kB"})
    sender, other, stuck = group.nodes
    group.sim.slow(stuck, math.inf)
    for _ in range(1000):
        sender.send(group.next_message(sender), key="same")
    group.sim.run(5)
    assert len(group.history[other].delivered) < 200  # The sender waits; nothing is shed.
    group.sim.run(10)
    assert len(group.history[other].delivered) == 1000
    assert any(isinstance(each, notices.Excluded) for each in stuck.notices())
    group.sim.slow(stuck, 0)
    group.check()


def test_members_that_are_all_slow_make_the_sender_wait():
    group = Members(3, "group", settings={"app.inbox": 10, "group.window": "10kB"})
    for node in group.nodes:
        group.sim.slow(node, math.inf)
    for _ in range(1000):
        group.send(group.nodes[0])
    group.sim.run(60)
    for node in group.nodes:
        group.sim.slow(node, 0)
    group.check()
    assert [len(each.delivered) for each in group.history.values()] == [1000] * 3


def test_a_member_that_keeps_dropping_out_waits_ever_longer():
    group = Members(3)
    flapper, waits = group.nodes[2], []
    for _ in range(5):
        group.sim.freeze(flapper, 5)
        group.sim.run(5)
        began = group.sim.now
        while flapper.address not in group.nodes[0].view.members:
            group.sim.run(0.1)
        waits.append(round(group.sim.now - began))
    assert waits == [0, 1, 2, 4, 8]


def test_what_a_broken_link_lost_is_repaired_within_the_view():
    group = Members(3, "group")
    sender, receiver, _ = group.nodes
    views = len(group.views(receiver))
    for number in range(100):
        group.send(sender)
        group.sim.run(0.001)
        if number == 50:
            port = receiver._core.node.services["tcp"]
            port.scope.soon(port.links[sender.address].lost, "a middlebox reset it")
    group.check()
    assert sender.stats()["group"]["resent"] > 0
    assert (len(group.views(receiver)), len(group.history[receiver].delivered)) == (views, 100)


@pytest.mark.parametrize("apart", [0, 0.003, 0.006, 0.01, 0.015, 0.02, 0.03])
def test_members_that_close_take_no_majority_with_them(apart):
    group = Members(5)
    group.submit(group.nodes[0])
    for node in group.nodes[:3]:
        node.close()
        group.history[node].is_alive = False
        group.sim.run(apart)
    assert group.submit(group.nodes[3]) == 2
    group.check()


def test_a_group_that_began_apart_overwrites_no_state():
    sim, tables = Simulation(1), [Table(), Table()]
    options = {"settings": {"primary.expect": 1}, "join": lambda: contacts}
    contacts = []
    nodes = [
        sim.open("replicated", listen=f"n{n}:1", **tables[n].options, **options) for n in (0, 1)
    ]
    for node, keys in zip(nodes, ("a", "bc"), strict=True):
        for key in keys:
            node.submit([key, 1])
    contacts += ["n0:1", "n1:1"]
    sim.run(10)
    with pytest.raises(LayerkitError, match="began apart"):
        nodes[0].ready()
    assert nodes[1].submit(["b", 2]) == 1
    assert [list(each.data) for each in tables] == [["a"], ["b", "c"]]


def test_without_a_state_a_member_that_was_out_is_told_what_it_missed():
    group = Members(3, state=None)
    sender, _, away = group.nodes
    group.sim.freeze(away, 10)
    group.sim.run(5)
    for _ in range(4):
        group.submit(sender)
    group.sim.run(10)
    assert notices.Gap(sender.address, 4) in away.notices()


def test_only_loopback_gives_a_sender_its_own_messages():
    sim = Simulation()
    first, second = (
        sim.open(["total", "group", "tcp"], listen=f"n{n}:1", join=["n0:1"][:n]) for n in (0, 1)
    )
    second.ready()
    second.send("all")
    second.send("one", to=first.address)
    sim.run(1)
    assert (sorted(payloads(first)), payloads(second)) == (["all", "one"], [])
    assert [each.view for each in first.received] == [first.view] * 2


def test_the_layers_run_in_their_one_order_however_they_are_listed():
    listed = [
        "total",
        "compress",
        "uniform",
        "state-transfer",
        "loopback",
        "primary",
        "group",
        "tcp",
    ]
    running = [
        each for each in Simulation().open(listed).stats() if each not in ("app", "loopback")
    ]
    assert running == ["state-transfer", "primary", "uniform", "total", "group", "compress", "tcp"]


def test_channels_that_share_the_session_share_its_views():
    stack = [{"group": {"sharing": "global"}}, "tcp"]
    sim, channels = Simulation(), []
    for number in range(3):
        node = sim.node(listen=f"n{number}:1", join=["n0:1"][:number])
        channels.append([node.open(["loopback", *stack], name=name) for name in ("text", "draw")])
    sim.run(3)
    for channel in channels[1]:
        channel.send(channel.name)
    sim.run(1)
    for text, draw in channels:
        assert (payloads(text), payloads(draw)) == (["text"], ["draw"])
        assert (text.view.epoch, len(text.view.members)) == (draw.view.epoch, 3)


@pytest.mark.parametrize(
    ("stack", "options", "says"),
    [
        ("group", Table().options, "`state` needs the layer `state-transfer`"),
        ("replicated", {"state": Table()}, "needs `on_message`"),
        ("replicated", {"state": {}, "on_message": print}, "an object with `snapshot"),
    ],
)
def test_misuse_is_refused(stack, options, says):
    with pytest.raises(ConfigError, match=says):
        Simulation().open(stack, **options)
    with pytest.raises(ConfigError, match="`submit` needs the layer `group`"):
        Simulation().open("cluster").submit(1)


def test_a_request_handler_may_submit_in_the_simulator():
    def serve(message):
        return nodes[0].submit(message.payload)

    _, nodes = replicas(Table(), Table(), Table(), on_request=serve)
    assert [nodes[1].request(["k", n], to="n0:1") for n in (1, 2)] == [None, 1]


# On sockets, behind each API


async def three(api, tables, **options):
    channels = []
    for table in tables:
        contacts = [each.address for each in channels]
        channels.append(await api.open("replicated", join=contacts, **table.options | options))
    for channel in channels:
        await api.wait(channel.ready(30))
    return channels


@on()
async def test_the_whole_interface(api):
    tables = [Table() for _ in range(4)]
    first, second, third = await three(api, tables[:3])
    assert (first.view.primary, second.view.leader) == (True, first.address)
    assert await api.wait(second.submit(["k", 1])) is None
    assert await api.wait(first.close()) == 0
    assert await api.wait(third.submit(["k", 2], timeout=10)) == 1
    late = await api.open("replicated", join=second.address, **tables[3].options)
    await api.wait(late.ready(30))
    assert tables[3].data == {"k": 2}
    for channel in (second, late):
        await api.wait(channel.close())
    await api.until(lambda: not third.view.primary)
    with pytest.raises(TimeoutError, match="may still be applied"):
        await api.wait(third.submit(["k", 3], timeout=0.05))


@on()
async def test_a_request_handler_may_submit_and_on_message_may_not(api):
    async def serve(message):
        return await api.wait(channels[0].submit(message.payload))

    async def misuse(message):
        await api.wait(alone.submit("again"))

    channels = await three(api, [Table(), Table(), Table()], on_request=api.callback(serve))
    for value in (1, 2, 3):
        old = await api.wait(channels[1].request(["k", value], channels[0].address))
        assert old == (value - 1 or None)
    alone = await api.open("group", on_message=api.callback(misuse))
    with pytest.raises(LayerkitError, match="use `send` here"):
        await api.wait(alone.submit("once"))


@on(*ON_A_LOOP)
async def test_snapshot_and_restore_may_be_coroutines(api):
    class Slow(History):
        async def snapshot(self):
            await api.sleep(0.05)
            return self.applied

        async def restore(self, snapshot):
            await api.sleep(0.05)
            super().restore(snapshot)

    states, settings = [Slow("a"), Slow("b")], {"primary.expect": 1}
    options = [{"state": e, "on_message": e.on_message, "settings": settings} for e in states]
    first = await api.open("replicated", **options[0])
    await first.submit("before")
    second = await api.open("replicated", join=first.address, **options[1])
    assert await second.submit("after") == 2
    assert states[1].applied == ["before", "after"]


@pytest.mark.parametrize("join", ["local:store", "here:7000-7009"])
def test_replicas_with_the_same_arguments_find_each_other(join):
    sim = Simulation()
    nodes = [sim.open("replicated", listen="here:7000-7009", join=join) for _ in range(3)]
    nodes[0].ready(5)
    assert len(nodes[0].view.members) == 3
