"""Networks for the family's tests."""

import attrs

from layerkit import STOP, Layer, Sendable, down
from layerkit.sim import Radio, Simulation

#: A reaches D through B or C, and E hangs on D.
DIAMOND = [(0, 0), (180, 130), (180, -130), (360, 0), (560, 0)]


def on_radio(places, stack="dsr", *, join=False, seed=1, **options):
    """One node at each place. `stack` may be a function of the node's number."""
    sim, nodes = Simulation(seed, Radio(places=places)), []
    for n in range(len(places)):
        chosen = stack(n) if callable(stack) else stack
        contacts = ["n0:1"] if join and n and chosen != "dsr" else []
        nodes.append(sim.open(chosen, listen=f"n{n}:1", join=contacts, **options))
        sim.run(0.3)
    return sim, nodes


def on_wires(count, stack, network=None, seed=1, **options):
    sim, nodes = Simulation(seed, network), []
    for n in range(count):
        nodes.append(sim.open(stack, listen=f"n{n}:1", join=["n0:1"] if n else [], **options))
        sim.run(0.3)
    sim.run(5)
    return sim, nodes


def line(count):
    return [(200 * n, 0) for n in range(count)]


def grid(side):
    return [(160 * (n % side), 160 * (n // side)) for n in range(side * side)]


def total(nodes, session, name):
    return sum(node.stats()[session].get(name, 0) for node in nodes)


def inject(channel, session, event):
    """Send an event down from a session, as a faulty peer would."""
    next(ctx for ctx in channel._core.bound.contexts if ctx.name == session).down(event)


def losing(kind, times):
    """A layer that loses the first so many events of a class, in all nodes together."""
    left = [times]

    @attrs.define
    class Losing(Layer):
        @down(Sendable)
        def lose(self, event, ctx):
            if isinstance(event, kind) and left[0]:
                left[0] -= 1
                return STOP

    return Losing
