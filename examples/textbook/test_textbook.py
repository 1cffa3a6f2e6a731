import itertools
import subprocess
import sys
from pathlib import Path

import attrs
import pytest

from examples.textbook import STACK, Read, Register, StubbornLinks, Trust, Write
from examples.textbook.register import Impose, Stored
from layerkit import STOP, up
from layerkit.sim import Simulation, Wired
from layerkit.testing import Model, Operation, assert_exactly_once, check_linearizable

MEMBERS = ["a:1", "b:1", "c:1"]


def start(sim, member, stack=STACK):
    return sim.open(stack, listen=member, join=MEMBERS, data=member)


def test_links_deliver_each_message_once_over_a_bad_network():
    sim = Simulation(1, Wired(loss=0.4, duplication=0.2, jitter=0.05))
    a, b, _ = (start(sim, each, [StubbornLinks, "udp"]) for each in MEMBERS)
    for number in range(100):
        a.send(number, to="b:1")
    a.close(20)
    sim.run(20)
    assert_exactly_once(b.received, range(100))
    assert a.left == 0


def test_what_a_crashed_sender_delivered_reaches_every_survivor():
    sim = Simulation(1, Wired(loss=0.2))
    a, b, c = (start(sim, each) for each in MEMBERS)
    sim.cut(a, c)
    a.send("last words")
    while not a.received:
        sim.run(0.01)
    sim.crash(a)
    sim.run(5)
    assert [[(m.source, m.payload) for m in e.received] for e in (b, c)] == [
        [("a:1", "last words")]
    ] * 2


def test_a_minority_delivers_nothing():
    sim = Simulation(1)
    a, *_ = (start(sim, each) for each in MEMBERS)
    sim.partition([a])
    a.send("unheard")
    sim.run(5)
    assert a.received == []


def test_all_come_to_trust_a_member_that_has_not_restarted():
    sim = Simulation(1)
    a, b, c = (start(sim, each) for each in MEMBERS)
    trusted = []
    c.on(Trust, lambda trust: trusted.append(trust.leader))
    sim.run(3)
    sim.crash(a)
    a = start(sim, "a:1")
    sim.run(3)
    assert trusted == ["a:1", "b:1"]
    assert {each.latest(Trust).leader for each in (a, b, c)} == {"b:1"}


def history_under_faults(seed, stack):
    """Each node keeps one operation under way. Nodes crash alone, and all at once."""
    sim = Simulation(seed, Wired(latency=0.002, jitter=0.004, loss=0.05), record=False)
    nodes, history, values = {}, [], itertools.count(1)

    def operate(node):
        def ended(future):
            if future.exception() is None:
                history[place] = Operation(began, sim.now, call, future.result())
            if nodes[node.address] is node:
                operate(node)

        call = Write("x", next(values)) if sim.random.random() < 0.4 else Read("x")
        began, place = sim.now, len(history)
        history.append(Operation(began, None, call))
        node.start(call, timeout=1).add_done_callback(ended)

    for member in MEMBERS:
        sim.disk(member).slow(sim.random.uniform(0.005, 0.04))
    victims = MEMBERS
    for _ in range(8):
        for member in victims:
            nodes[member] = start(sim, member, stack)
            operate(nodes[member])
        sim.run(sim.random.uniform(0.1, 0.3))
        victims = sim.random.sample(MEMBERS, sim.random.choice([1, 2, 3, 3]))
        for member in victims:
            sim.crash(nodes[member])
            nodes[member] = None
        sim.run(sim.random.uniform(0, 0.05))
    return history


def step(value, call):
    return (call.value, None) if isinstance(call, Write) else (value, value)


REGISTER = Model(None, step, is_read=lambda call: isinstance(call, Read))


@pytest.mark.parametrize("seed", range(8))
def test_the_register_is_linearizable_under_crashes_and_power_cuts(seed):
    history = history_under_faults(seed, STACK)
    assert sum(each.end is not None for each in history) > 15
    check_linearizable(history, REGISTER)


def test_a_register_that_confirms_before_its_disk_does_is_caught():
    @attrs.define
    class Hasty(Register):
        @up(Impose)
        def impose(self, event, ctx):
            if event.tag > tuple(ctx.store.get(event.name, [[0, 0]])[0]):
                ctx.store.write({event.name: [event.tag, event.value]})
            ctx.down(Stored(event.operation, to=event.source))
            return STOP

    with pytest.raises(AssertionError, match="not linearizable"):
        for seed in range(8):
            check_linearizable(history_under_faults(seed, [Hasty, *STACK[1:]]), REGISTER)


def test_it_runs_on_sockets_and_disks():
    command, root = [sys.executable, "-m", "examples.textbook"], Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=60)
    assert "another node reads green\n" in done.stdout, done.stderr
    assert done.stdout.endswith("after a restart of all, it is green\n")
