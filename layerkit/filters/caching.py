"""A cache for what is computed from filters, which can be long."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

#: The length up to which an argument is short, and how many short and long ones are kept.
SHORT, MAX_SHORT, MAX_LONG = 512, 8192, 64


def cached(length: Callable[[Any], int]) -> Callable[[Callable[[K], V]], Callable[[K], V]]:
    """As `lru_cache`, but with few long arguments: a node with many subscriptions makes a new
    filter of 16 kB at each change, and thousands of those would fill the memory."""

    def decorate(function: Callable[[K], V]) -> Callable[[K], V]:
        short, long = (functools.lru_cache(size)(function) for size in (MAX_SHORT, MAX_LONG))

        @functools.wraps(function)
        def look_up(argument: K) -> V:
            return short(argument) if length(argument) <= SHORT else long(argument)

        return look_up

    return decorate
