"""Finds what is probably a mistake in a stack that can run. Each finding becomes a warning."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from difflib import get_close_matches

from layerkit.kernel.layer import Layer
from layerkit.properties import GROUP, KNOWN, Property

from . import declarations
from .declarations import Stack

#: How alike two names must be, from 0 to 1, for one to be taken for a misspelling of the other.
ALIKE = 0.8


def misspellings(stack: Stack) -> Iterator[tuple[str, str]]:
    """Each session that declares a string which is nearly a property's name, and a sentence."""
    declared = {name: _declared(layer) for name, layer in stack}
    objects = {each for names in declared.values() for each in names if isinstance(each, Property)}
    given = {each for _, layer in stack for each in declarations.gives(layer)}
    for name, names in declared.items():
        for text in names:
            if text in KNOWN or text in objects:
                continue
            # A name of the user's own is known too, once some layer gives it.
            meant = _nearest(text, {*KNOWN, *objects, *(() if text in given else given)})
            if meant is not None:
                advice = f"did you mean `{meant}`? If not, declare it as Property({text!r})"
                yield name, f"`{name}` declares the unknown property `{text}`: {advice}"


def useless(stack: Stack) -> Iterator[tuple[str, str]]:
    """Each session of an arranged stack whose neighbours undo its work, and a sentence on why."""
    for position, below in enumerate(declarations.properties_below(stack)):
        (name, layer), above = stack[position], stack[1:position][::-1]
        spoiler = next((key for key, each in above if GROUP in each.spoils), None)
        wrapper = next((key for key, each in above if declarations.blinds(each, layer)), None)
        repeated = [
            each for each in layer.gives if each in below and each in KNOWN and KNOWN[each].once
        ]
        if spoiler is not None and GROUP in layer.gives:
            why = f"`{spoiler}` sends each peer its own copy, so `{name}` relays no message"
            yield name, f"{why}: list `{name}` above `{spoiler}`, or remove it"
        elif wrapper is not None:
            why = f"`{name}` does not see the messages that `{wrapper}` wraps in its own events"
            yield name, f"{why}: list `{name}` above `{wrapper}`, or let it handle Sendable"
        elif repeated:
            yield name, f"`{name}` gives `{repeated[0]}`, which a layer below it gives already"


def _declared(layer: Layer) -> list[str]:
    methods = *declarations.gives(layer), *declarations.needs(layer)
    return [*methods, *layer.spoils, *layer.excludes, *layer.stands_above]


def _nearest(text: str, known: Iterable[str]) -> str | None:
    plain = text.strip().lower().replace("_", "-").replace(" ", "-")
    # A known name with another word added to it, such as `reliable-udp`, is meant as a new name.
    candidates = sorted(each for each in known if abs(len(each) - len(plain)) <= 2)
    return next(iter(get_close_matches(plain, candidates, n=1, cutoff=ALIKE)), None)
