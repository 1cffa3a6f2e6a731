"""The scheduler against a naive model: no routes, and every event queued at every layer."""

import itertools

import attrs
from hypothesis import given, settings
from hypothesis import strategies as st

from layerkit import STOP, Event, Layer, down, up
from layerkit.kernel.bound_channel import Session
from layerkit.kernel.kernel import Kernel
from layerkit.sim import Wired
from layerkit.sim.host import Host
from layerkit.sim.world import World
from layerkit.wire.codec import Codec


@attrs.define
class Token(Event):
    name: str
    fuel: int


KINDS = [type(name, (Token,), {}) for name in "ABC"]
DOWN, UP = 1, -1
emissions = st.lists(st.tuples(st.sampled_from([DOWN, UP]), st.integers(0, 2)), max_size=3)
#: For each direction and kind that a layer accepts: what it emits, and what it does then.
behaviours = st.dictionaries(
    st.tuples(st.sampled_from([DOWN, UP]), st.integers(0, 2)),
    st.tuples(emissions, st.sampled_from(["pass", "pass", "stop", "raise"])),
)
stacks = st.lists(behaviours, min_size=2, max_size=7)


def children(name, fuel, emits, position):
    made = enumerate(emits if fuel else [])
    return [(way, kind, f"{name}.{position}.{n}", fuel - 1) for n, (way, kind) in made]


def modelled(stack, start, first):
    log, serials, way = [], itertools.count(), UP
    waiting = [(start, next(serials), *each) for each in children("", 3, first, start)]
    turned = any(each[2] == DOWN for each in waiting)
    while waiting:
        if turned or not any(each[2] == way for each in waiting):
            way = -way
        entry = min((e for e in waiting if e[2] == way), key=lambda e: (-way * e[0], e[1]))
        waiting.remove(entry)
        left, _, _, kind, name, fuel = entry
        here, turned = left + way, False
        if not 0 <= here < len(stack):
            continue
        emits, then = stack[here].get((way, kind), ([], "pass"))
        if (way, kind) in stack[here]:
            log.append((here, way, name))
        emitted = children(name, fuel, emits, here)
        turned = any(each[0] != way for each in emitted)
        onward = [(way, kind, name, fuel)] if then == "pass" else []
        waiting += [(here, next(serials), *each) for each in emitted + onward]
    return log


def executed(stack, start, first):
    """What each handler saw, and the order in which events left each session."""
    log, departures, running = [], [], []

    def emit(ctx, position, emitted):
        for way, kind, name, fuel in emitted:
            departures.append((position, way, name))
            (ctx.down if way == DOWN else ctx.up)(KINDS[kind](name, fuel))

    def layer(position, behaviour):
        methods = {}
        for (way, kind), (emits, then) in behaviour.items():

            def handle(self, event, ctx, way=way, emits=emits, then=then):
                log.append((position, way, event.name) if not running else "re-entered")
                running.append(position)
                emit(ctx, position, children(event.name, event.fuel, emits, position))
                running.pop()
                if then == "raise":
                    raise RuntimeError
                if then == "stop":
                    return STOP
                departures.append((position, way, event.name))

            methods[f"on{way + 1}{kind}"] = (down if way == DOWN else up)(KINDS[kind])(handle)
        return Session(str(position), type("Scripted", (Layer,), methods)())

    kernel = Kernel(Host(World(0, Wired(), strict=False), None, None), None, None)
    channel = kernel.open("test", list(itertools.starmap(layer, enumerate(stack))), Codec())
    ctx = channel.contexts[start]
    emitted = children("", 3, first, start)
    if len(emitted) == 1:  # From outside any handler, as `send` does.
        emit(ctx, start, emitted)
    else:
        ctx.soon(emit, ctx, start, emitted)
    return log, departures


@settings(max_examples=300)
@given(stacks, st.integers(0, 6), emissions)
def test_it_does_what_the_naive_model_does(stack, start, first):
    start %= len(stack)
    assert executed(stack, start, first)[0] == modelled(stack, start, first)


@settings(max_examples=300)
@given(stacks, st.integers(0, 6), emissions)
def test_events_between_two_sessions_keep_their_order(stack, start, first):
    log, departures = executed(stack, start % len(stack), first)
    for one, other in itertools.permutations(range(len(stack)), 2):
        way = DOWN if one < other else UP
        left = [name for *place, name in departures if place == [one, way]]
        came = [name for *place, name in log if place == [other, way]]
        assert [each for each in left if each in came] == [each for each in came if each in left]
