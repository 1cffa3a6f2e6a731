"""Nothing is lost in silence: uncounted loss, `close`, outages, last values and large messages."""

import pytest

from layerkit import notices
from layerkit.sim import Simulation, Wired
from tests.support import SOAK, layers_of


def reported(sender, receiver):
    """The messages that either end's notices own up to."""
    told = [each for each in sender.notices() if isinstance(each, notices.Undelivered)]
    count = sum(
        each.unsent + each.unknown for each in told if each.peer in (None, receiver.address)
    )
    gaps = [each for each in receiver.notices() if isinstance(each, notices.Gap)]
    return count + sum(each.count for each in gaps if each.source == sender.address)


@pytest.mark.parametrize("when", ["first", "between", "last"])
@pytest.mark.parametrize("away", [28, 400])
def test_uncounted_loss(group, when, away):
    """The longer partition outlasts every history."""
    sim, (sender, _, cut_off) = group.sim, group.start(3, settings=group.profile.small)
    before = 0 if when == "first" else 3
    for _ in range(before):
        sender.send("before")
    sim.run(2)
    sim.partition([cut_off])
    for number in range(190):
        sender.send([number, bytes(10_000)])
    sim.run(away)
    sim.heal()
    sim.run(group.profile.heals_within)
    after = 0 if when == "last" else 3
    for _ in range(after):
        sender.send("after")
    sim.run(130)
    assert len(cut_off.received) + reported(sender, cut_off) >= before + 190 + after


@pytest.mark.parametrize("contact", ["b:1", "name:1"])
@pytest.mark.parametrize(
    "stack",
    [["tcp"], layers_of("udp"), [{"secure": {"secret": "a secret that is long enough"}}, "tcp"]],
    ids=["tcp", "udp", "secure"],
)
def test_what_misses_a_contact_that_is_being_redialled_is_reported(stack, contact):
    def missed():
        told = [each for each in sender.notices() if isinstance(each, notices.Undelivered)]
        assert len(told) < 10
        return sum(each.unsent for each in told if each.peer == contact)

    sim = Simulation(1)
    sim.alias("name:1", "b:1")
    steady, cut_off = (sim.open(stack, listen=name) for name in ("a:1", "b:1"))
    sender = sim.open(stack, listen="c:1", join=["a:1", contact])
    sender.ready()
    sender.send("to both")
    sim.run(5)
    assert missed() == 0
    sim.partition([cut_off])
    sim.run(40)
    for number in range(100):
        sender.send(number)
        sim.run(0.5)
    sim.heal()
    sim.run(60)
    sender.send("to both again")
    sim.run(70)
    assert (len(steady.received), len(cut_off.received), missed()) == (102, 2, 100)


def test_no_report_of_a_loss_is_lost_among_many():
    sim = Simulation()
    alone = sim.open("gossip", settings={"app.backlog": 1})
    for _ in range(2000):
        alone.send(bytes(10_000))
    told = alone.notices()
    assert len(told) <= 257
    assert sum(each.unsent for each in told) == alone.stats()["app"]["dropped"]["no_peer"] > 1000


@pytest.mark.parametrize("timeout", [5, 60])
def test_close_says_zero_only_when_all_is_safe(group, timeout):
    sender, receiver = group.start(2)
    group.sim.partition([receiver])
    for number in range(5):
        sender.send(number)
    sender.close(timeout)
    group.sim.run(timeout + 1)
    assert sender.left >= 5


def send_under_loss(stack, seed):
    """Six messages, every other one of several packets, while a fifth of all packets is lost."""
    sim = Simulation(seed, Wired(latency=0.01, jitter=0.002))
    sender = sim.open(stack, listen="a:1")
    receiver = sim.open(stack, listen="b:1", join="a:1")
    for each in (sender, receiver):
        each.subscribe()
    receiver.ready()
    if not sender.peers and "courier" in stack:
        receiver.send("a node is known once it has been heard")
    sim.run(5)
    sim.network.loss = 0.2
    for number in range(6):
        sender.send(sim.random.randbytes(8000 if number % 2 else 10))
    return sim, sender, receiver


def assert_close_waits_for_retransmissions(stack):
    for seed in range(12):
        sim, sender, receiver = send_under_loss(stack, seed)
        sender.close(60)
        sim.run(61)
        assert len(receiver.received) + sender.left >= 6, seed


def test_close_waits_for_retransmissions(profile):
    assert_close_waits_for_retransmissions(profile.stack)


@pytest.mark.parametrize(
    "stack",
    [["frag", "courier", "udp"], ["frag", {"reorder": {"delay": 1}}, "fifo", "udp"]],
    ids=["courier", "reorder"],
)
def test_close_waits_for_a_fragment_that_the_last_one_overtook(stack):
    assert_close_waits_for_retransmissions(stack)


def test_uncounted_loss_behind_a_lost_packet(profile):
    for seed in range(4, 12 if SOAK else 7):
        sim, sender, receiver = send_under_loss(profile.stack, seed)
        sim.run(0.01 + 0.005 * seed)
        sim.partition([receiver])
        sim.run(60)
        sim.network.loss = 0
        sim.heal()
        sim.run(profile.heals_within)
        assert len(receiver.received) + reported(sender, receiver) >= 6, seed


@pytest.mark.parametrize("sub_node", [False, True])
def test_close_on_livefeeds_counts_what_reached_nobody(sub_node):
    sim = Simulation(1)
    subscriber = sim.open("livefeeds", listen="a:1")
    sender = sim.open("livefeeds", listen="b:1", join="a:1")
    for each in (subscriber, sender)[: 1 + sub_node]:
        each.subscribe(topic="t")
    sim.run(5)
    sim.partition([subscriber])
    for number in range(5):
        sender.send(number, topic="t")
    sender.close(10)
    sim.run(11)
    assert sender.left == 5


@pytest.mark.parametrize("which", [0, 2])
def test_silent_outage(group, which):
    channels = group.start(4)
    sender = channels[which if group.profile.anyone_sends else 0]
    sender.notices()
    group.sim.partition([sender])
    for _ in range(int(group.profile.notices_within)):
        sender.send("anyone?")
        group.sim.run(1)
    assert any(isinstance(each, notices.Unreachable) for each in sender.notices())


@pytest.mark.parametrize("meanwhile", ["time", "bulk"])
def test_last_value_expires(group, meanwhile):
    sim, (sender, _, cut_off) = group.sim, group.start(3, settings=group.profile.small)
    sender.send("old", key="k")
    sim.run(1)
    sim.partition([cut_off])
    sim.run(30)
    sender.send("new", key="k")
    for _ in range(70 if meanwhile == "bulk" else 0):
        sender.send(bytes(5000))
        sim.run(0.1)
    sim.run(400 if meanwhile == "time" else 1)
    sim.heal()
    sim.run(group.profile.heals_within)
    late = group.open(3, settings=group.profile.small)
    assert [each.payload for each in cut_off.received if each.key] == ["old", "new"]
    sim.run(200)
    assert (late.received, late.notices()) == ([], [])


def test_large_message(profile):
    """The largest payload up to 10 MB arrives on links of 10 Mbit/s, about once."""
    sim, nodes = Simulation(1, Wired()), []
    for number in range(8 if SOAK else 4):
        nodes.append(sim.open(profile.stack, listen=f"n{number}:1", join=["n0:1"][:number]))
        nodes[-1].subscribe()
        sim.run(0.1)
    sim.run(10)
    sender, *receivers = nodes
    size = min(sender._core.limit, 10_000_000 if SOAK or profile.stack != "udp" else 1_000_000)
    count = 5 if SOAK and profile.stack in ("gossip", "dimi") else 1
    before = sum(each["bytes_sent"] for each in sim.traffic().values())
    for number in range(count):
        sender.send(bytes([number]) * size)
    sender.send("next")
    while sim.now < 600 and any(len(each.received) <= count for each in receivers):
        sim.run(5)
    sim.run(30)
    assert [len(each.received) for each in receivers] == [count + 1] * len(receivers)
    assert [notice for each in nodes for notice in each.notices()] == []
    sent = sum(each["bytes_sent"] for each in sim.traffic().values()) - before
    assert sent < profile.copies * count * size * len(receivers)
