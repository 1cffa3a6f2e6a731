"""A peer that sends well-typed nonsense costs counted drops, and never a failed handler."""

import attrs
from hypothesis import given, settings
from hypothesis import strategies as st

from layerkit import Event, Layer, Sendable, down
from layerkit.kernel.schema import field_types
from layerkit.layers.dimi import wire
from layerkit.sim import Simulation
from tests.support import SOAK

KINDS = [
    kind
    for kind in vars(wire).values()
    if isinstance(kind, type) and issubclass(kind, Sendable) and "wire_name" in vars(kind)
]
TARGETS = ["root:1", "base:1", "base:1/dimi-cell", "node:1"]
#: Stands for the incarnation of the real channel, without which little is looked at.
INCARNATION = 77

numbers = st.sampled_from([-1, 0, 1, 2, 5, 2**62, 2**63])
times = st.sampled_from([-1.0, 0.0, 0.5, float("inf")])
texts = st.sampled_from(["", "diff", "x/y", "root:1/default", "base:1/default", "odd:1/default"])
lists = st.lists(texts, max_size=3).map(tuple)
descriptors = st.builds(wire.ChannelDescriptor, texts, numbers, texts, measure=texts, filter=texts)
resources = st.builds(wire.Resource, texts, texts, lease=times)
BY_TYPE = {
    int: numbers,
    int | None: numbers | st.none(),
    float: times,
    str: texts,
    str | None: texts | st.none(),
    bool: st.booleans(),
    bytes: st.sampled_from([b"", b"\xc1", b"\x92\xa7Message\x90"]),
    tuple[str, ...]: lists,
    tuple[str, ...] | None: lists,
    list[int]: st.lists(numbers, max_size=4),
    dict[str, str]: st.just({}),
    wire.ChannelDescriptor: descriptors,
    wire.ChannelDescriptor | None: descriptors,
    wire.RootPath: st.builds(wire.RootPath, lists, lists, times, st.booleans()),
    wire.Resource: resources,
    list[wire.Resource]: st.lists(resources, max_size=2),
}


def events_of(kind):
    own = {name: hint for name, hint in field_types(kind).items() if not hasattr(Sendable, name)}
    fields = {name: BY_TYPE.get(hint, st.none()) for name, hint in own.items()}
    if "incarnation" in fields:
        fields["incarnation"] = st.just(INCARNATION)
    return st.builds(kind, to=st.sampled_from(TARGETS), **fields)


@attrs.define
class Say(Event):
    event: Sendable


@attrs.define
class Mouth(Layer):
    @down(Say)
    def say(self, event, ctx):
        ctx.down(event.event)


@settings(max_examples=1500 if SOAK else 40)
@given(st.lists(st.one_of(*map(events_of, KINDS)), min_size=12, max_size=25))
def test_no_handler_fails(events):
    sim = Simulation()
    root = sim.open("dimi", listen="root:1", settings={"filters.use": "diff"})
    sim.open("dimi", listen="base:1", join="root:1", settings={"mobility.serve": True})
    node = sim.open("dimi", listen="node:1", join="root:1", settings={"mobility.base": "base:1"})
    odd = sim.open([Mouth, "tcp"], listen="odd:1")
    node.ready()
    incarnation = root.stats()["tree"]["channel"]["life"]
    for event in [wire.Attach(to="root:1"), wire.Attach(to="base:1"), *events]:
        root.send("real")
        odd.signal(
            Say(
                attrs.evolve(event, incarnation=incarnation)
                if hasattr(event, "incarnation")
                else event
            )
        )
        sim.run(0.05)
    sim.run(3)
    assert not any(session.get("errors") for session in root.stats().values())
    stats = root.stats()
    assert stats["stream"]["head"] + stats["app"]["backlog"] == len(events) + 2
