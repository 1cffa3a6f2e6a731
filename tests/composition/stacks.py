"""Layers to build stacks from, and a user who follows the cure in a refusal."""

import re

import attrs

from layerkit import STOP, Layer, Message, Sendable, down, up
from layerkit.config import catalogue
from layerkit.config.loading import shipped_stacks
from tests.support import layers_of


@attrs.define
class WrapsPayload(Layer):
    """As a user would write it, declaring nothing."""

    @down(Message)
    def wrap(self, event, ctx):
        event.payload = {"wrapped": event.payload}

    @up(Message)
    def unwrap(self, event, ctx):
        event.payload = event.payload["wrapped"]


@attrs.define
class AddsHeader(Layer):
    @down(Sendable)
    def push(self, event, ctx):
        event.push("mine")

    @up(Sendable)
    def pop(self, event, ctx):
        event.pop(str)


@attrs.define
class Box(Sendable):
    wire_name = "tests.box"
    data: bytes


@attrs.define
class WrapsCarelessly(Layer):
    """Written for the first release: it knows nothing of `wrap_in` or `hides`."""

    @down(Message)
    def wrap(self, event, ctx):
        ctx.down(Box(ctx.encode(event), to=event.to))
        return STOP

    @up(Box)
    def unwrap(self, event, ctx):
        inner = ctx.decode(event.data)
        inner.source = event.source
        ctx.up(inner)
        return STOP


SETTINGS = {
    "secure": {"secret": "a secret that is long enough"},
    "trace": {"file": "/dev/null", "local": False},
    "raft": {"voters": 3},
    "drop": {"probability": 0.02},
    "delay": {"delay": "5ms", "jitter": "10ms"},
    "reorder": {"probability": 0.2},
}
SHIPPED_LAYERS = {
    name: {name: SETTINGS[name]} if name in SETTINGS else name for name in catalogue.shipped()
}
ENTRIES = [*SHIPPED_LAYERS.values(), WrapsPayload, AddsHeader, WrapsCarelessly]
SHIPPED = {name: layers_of(name) for name in shipped_stacks()}


def name_of(entry):
    layer = next(iter(entry)) if isinstance(entry, dict) else entry
    return getattr(layer, "__name__", layer)


def session_names(stack):
    names = [name_of(each) for each in stack]
    counts = [names[: at + 1].count(name) for at, name in enumerate(names)]
    return [name if n == 1 else f"{name}-{n}" for name, n in zip(names, counts, strict=True)]


def cured(stack, refusal):
    """The stack after the edits that the first line of the refusal asks for."""
    rows = list(zip(session_names(stack), stack, strict=True))
    line = refusal.splitlines()[0]
    for edit in line.rpartition(": ")[2].split(", then "):
        verb, name, *anchor = re.match(r"\w+", edit)[0], *re.findall(r"`([^`]+)`", edit)
        if verb in ("put", "add"):
            taken = name in dict(rows)
            row = f"another {name}" if taken else name, SHIPPED_LAYERS[name]
        else:
            row = rows.pop([each for each, _ in rows].index(name))
        if "between the two" in edit:
            anchor = re.findall(r"`([^`]+)`", line)
        if verb == "make":
            rows.append(row)
        elif verb != "remove":
            place = [each for each, _ in rows].index(anchor[0]) + 1 if anchor else 0
            rows.insert(place, row)
    return [entry for _, entry in rows]


def draw_stack(random):
    """Either any layers in any order, or a shipped stack with a few random edits."""
    if random.random() < 0.4:
        stack = random.choices(ENTRIES, k=random.randint(1, 5))
        stack.insert(len(stack) if random.random() < 0.9 else 0, random.choice(["tcp", "udp"]))
        return stack
    stack = list(SHIPPED[random.choice(sorted(SHIPPED))])
    for _ in range(random.randint(1, 3)):
        place, kind = random.randrange(len(stack)), random.random()
        if kind < 0.65:
            stack.insert(place, random.choice(ENTRIES))
        elif kind < 0.8 and len(stack) > 1:
            stack.insert(random.randrange(len(stack)), stack.pop(place))
        elif kind < 0.9 and place < len(stack) - 1:
            del stack[place]
        else:
            stack[-1] = random.choice(["tcp", "udp"])
    return stack
