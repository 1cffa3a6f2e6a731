"""Contacts from a function of the application's."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Iterable
from typing import Any

from layerkit.kernel import ConfigError, Context
from layerkit.kernel.notices import HandlerFailed

from .entries import read_peer
from .sources import Seeker, SharedSource

#: The most contacts that a function may give.
MAX_CONTACTS = 4096
#: The longest pause between two calls of the function, in seconds.
FUNCTION_PAUSE = 2.0


class FunctionSource(SharedSource):
    """What the function last returned stands while it raises."""

    shows_names = True

    def __init__(self, ctx: Context, key: str, function: Any) -> None:
        super().__init__(ctx, key, function, FUNCTION_PAUSE)
        self._function = function
        self._schemes = {scheme for layer in ctx.layers_below for scheme in layer.schemes}
        self._found: tuple[str, ...] | None = None

    def add(self, seeker: Seeker) -> None:
        self._seekers[seeker] = None
        if len(self._seekers) == 1:
            self._ask()
        elif self._found is not None:
            seeker.show(self, self._found)

    def _ask(self) -> None:
        self._scope.runtime.off_loop(self._collect, self._expect(self._take))

    def _collect(self) -> list[Any]:
        """Off the loop, since the function may be a generator."""
        given = self._function()
        if inspect.iscoroutine(given):
            given.close()
        if not isinstance(given, Iterable):
            raise TypeError(f"it returned {type(given).__name__}, not a list of addresses")
        return [given] if isinstance(given, str) else [*itertools.islice(given, MAX_CONTACTS + 1)]

    def _take(self, given: list[Any]) -> None:
        found: dict[str, None] = {}
        problems: list[ConfigError] = []
        if len(given) > MAX_CONTACTS:
            problems.append(ConfigError(f"only its first {MAX_CONTACTS} addresses are used"))
        for each in given[:MAX_CONTACTS]:
            try:
                found[read_peer(each, self._schemes)] = None
            except ConfigError as error:
                problems.append(error)
        if problems:
            self._report("bad_contact", HandlerFailed("join", self._name, problems[0]))
        # An answer that is all mistakes does not show that nobody is there.
        if found or not problems:
            self._found = tuple(sorted(found))
        for seeker in list(self._seekers):
            seeker.show(self, self._found)

    def _failed(self, error: BaseException) -> None:
        self._report("contact_source_failed", HandlerFailed("join", self._name, error))
