import attrs
import pytest
from hypothesis import example, given, settings

from layerkit import STOP, Layer, Message, events, notices, up
from layerkit.sim import Simulation, Wired
from layerkit.testing import Fault, Trial, fault_schedules, seeds
from tests.support import SOAK, drops, payloads

BROADCASTS = ["gossip", "gossip-eager", "livefeeds", "dsr", "dsr-walk", "dimi"]


@attrs.define
class Skips(Layer):
    """Stands for a user's layer that counts each sender's messages."""

    counts: dict = attrs.field(factory=dict, init=False)

    @up(events.Skipped)
    def skipped(self, event, ctx):
        self.counts[event.reason] = self.counts.get(event.reason, 0) + event.count

    def stats(self):
        return self.counts


@attrs.define
class Loses(Layer):
    hides = ()

    @up(Message)
    def lose(self, event, ctx):
        return STOP if event.payload == 3 else None


def start(sim, base, number, below=(), **options):
    stack = [Skips, "sender-order", *below, {"include": base}]
    return sim.open(stack, listen=f"n{number}:1", join=["n0:1"] if number else [], **options)


def group(base, count=5, where=None, below=(), settings=None, **network):
    sim = Simulation(3, Wired(latency=0.01, **network))
    nodes = [start(sim, base, n, below, settings=settings) for n in range(count)]
    for node in nodes:
        node.subscribe(where=where)
    sim.run(20)
    return sim, nodes


@pytest.mark.parametrize("base", BROADCASTS)
def test_order_holds_where_the_network_reorders(base):
    sim, (sender, *others) = group(base, jitter=0.08)
    for n in range(100):
        sender.send(n)
        sim.run(0.002)
    sim.run(5)
    assert [payloads(each) for each in others] == [list(range(100))] * 4


@pytest.mark.parametrize("base", ["livefeeds", "dsr-walk", "gossip"])
def test_a_filter_below_does_not_stall_it(base):
    sim, (sender, *others) = group(base, where="odd")
    for n in range(20):
        sender.send({"odd": n % 2 == 1, "n": n})
    sim.run(0.9)
    for node in others:
        assert [each["n"] for each in payloads(node)] == list(range(1, 20, 2))
        assert node.notices() == []


@pytest.mark.parametrize("base", ["gossip", "gossip-eager"])
@pytest.mark.parametrize("keys", [lambda n: "k", lambda n: f"k{n % 5}" if n % 9 else None, "many"])
def test_purged_messages_do_not_stall_it(base, keys):
    sim, (sender, slow) = group(base, 2, settings={"sender-order.wait": 600, "tcp.window": "4kB"})
    sim.throttle(slow, 400e3)
    chosen = [f"k{sim.random.randrange(60)}" if keys == "many" else keys(n) for n in range(900)]
    for n, key in enumerate(chosen):
        sender.send([n, bytes(500)], key=key)
        sim.run(0.001)
    sim.run(15)
    got = [n for n, _ in payloads(slow)]
    assert got == sorted(got)
    assert set(got) >= {n for n, key in enumerate(chosen) if key not in chosen[n + 1 :] or not key}
    assert slow.stats()["Skips"]["obsolete"] == 900 - len(got) > 300
    assert slow.notices() == []


@pytest.mark.parametrize("base", BROADCASTS)
@pytest.mark.parametrize("pause", [0.01, 5])
def test_a_latecomer_is_not_stalled_by_the_missing_start(base, pause):
    sim, (sender, _) = group(base, 2)
    sent = []

    def send():
        sender.send(len(sent))
        sent.append(sim.now)
        sim.at(sim.now + pause, send)

    send()
    sim.run(6)
    late = start(sim, base, 2)
    late.subscribe()
    late.ready()
    first_owed = len(sent)
    sim.run(max(pause, 0.2) + 1.3)
    got = payloads(late)
    assert got == list(range(got[0], got[-1] + 1))
    assert got[0] <= first_owed <= got[-1] >= len(sent) - 20
    assert not [each for each in late.notices() if isinstance(each, notices.Gap)]


@pytest.mark.parametrize(("base", "wait"), [("gossip", 30), ("gossip-eager", 2)])
def test_what_is_lost_for_good_is_a_gap_after_the_wait(base, wait):
    sim, (sender, receiver) = group(base, 2, below=[Loses])
    for n in range(6):
        sender.send(n)
    sim.run(wait - 0.1)
    assert (payloads(receiver), receiver.notices()) == ([0, 1, 2], [])
    sim.run(0.2)
    assert (payloads(receiver), receiver.notices()) == ([0, 1, 2, 4, 5], [notices.Gap("n0:1", 1)])
    assert (receiver.stats()["Skips"]["lost"], drops(receiver)["missed"]) == (1, 1)


def test_what_it_holds_is_bounded():
    small = {"sender-order.capacity": "5kB"}
    sim, (sender, receiver) = group("gossip", 2, below=[Loses], settings=small)
    for n in range(100):
        sender.send(n)
    sim.run(1)
    assert (len(receiver.received), receiver.notices()) == (99, [notices.Gap("n0:1", 1)])


@settings(max_examples=200 if SOAK else 6)
@given(fault_schedules(5, spare=1), seeds())
@example([Fault("loss", 0, 20, amount=0.4), Fault("partition", 3, 6, (1, 2))], 1)  # It reorders.
def test_order_holds_under_faults(schedule, seed):
    trial = Trial(["sender-order", {"include": "gossip"}], 5, seed=seed, trace=False)
    trial.run(schedule, messages=30, senders=(0, 3), keys=2)
    trial.check_at_most_once()
    trial.check_in_order()
    trial.check_exactly_once()
