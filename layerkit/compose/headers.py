"""Tells whether two nodes would take each other's headers for their own.

A header is a bare value, so a layer cannot tell its own from another layer's of the same type.
Instead of naming the layer in every message, peers compare their lists of such layers as they meet.
Other differences between two stacks either do no harm, or show when an event arrives.
"""

from __future__ import annotations

import inspect
import types
import zlib
from collections.abc import Iterable, Sequence

from layerkit.kernel.events import Message
from layerkit.kernel.layer import Layer, handler_name
from layerkit.kernel.routing import DOWN, UP
from layerkit.kernel.schema import per_class

from . import declarations

#: A layer that adds a header to messages: its name, and a checksum of its code. Two are the same
#: if either matches, so that a layer may be renamed or changed without a false alarm.
HeaderLayer = tuple[str, int]

#: The most layers in a list, and the longest name.
MAX_LAYERS, MAX_NAME = 16, 40


def header_layers(layers: Iterable[Layer]) -> tuple[HeaderLayer, ...]:
    """Those of `layers` that push a header onto messages and pop it again, in the same order."""
    found = [each for layer in layers if (each := _describe(type(layer))) is not None]
    return tuple(found[-MAX_LAYERS:])


def conflict(ours: Sequence[HeaderLayer], theirs: Sequence[HeaderLayer]) -> str | None:
    """What is wrong between two lists, if anything.

    One list may have more layers than the other. A missing or left-over header is reported when a
    message arrives, unless the layer was written to do without it.
    """
    theirs = theirs[-MAX_LAYERS:]
    if _is_within(ours, theirs) or _is_within(theirs, ours):
        return None
    return f"its messages get headers from {_names(theirs)}, and this node's from {_names(ours)}"


def _is_within(some: Sequence[HeaderLayer], more: Sequence[HeaderLayer]) -> bool:
    rest = iter(more)
    return all(any(name == each[0] or code == each[1] for each in rest) for name, code in some)


def _names(layers: Sequence[HeaderLayer]) -> str:
    return " above ".join(repr(name[:MAX_NAME]) for name, _ in layers)


@per_class
def _describe(layer: type[Layer]) -> HeaderLayer | None:
    """Layers do not declare their headers, so this looks for `push` and `pop` in their methods."""
    names = [handler_name(layer, Message, way) for way in (DOWN, UP)]
    if None in names or not declarations.hides(layer, Message):
        return None
    methods = [
        (owner, function)
        for owner in layer.__mro__
        for name, member in vars(owner).items()
        if inspect.getattr_static(layer, name) is member
        and isinstance(member, types.FunctionType)
        and isinstance(function := inspect.unwrap(member), types.FunctionType)
    ]
    pushing = [(owner, each) for owner, each in methods if "push" in each.__code__.co_names]
    popping = [each for _, each in methods if "pop" in each.__code__.co_names]
    if not pushing or not popping:
        return None
    # A subclass goes by the name of the class from which it inherits its header.
    owner, push = pushing[0]
    return owner.__name__[:MAX_NAME], zlib.crc32(repr([*map(_code, (push, *popping))]).encode())


def _code(function: types.FunctionType) -> list[object]:
    code = function.__code__
    values = [*code.co_consts[1:], *inspect.getclosurevars(function).nonlocals.values()]
    return [code.co_code, code.co_names, [v for v in values if type(v) in (int, str, bytes)]]
