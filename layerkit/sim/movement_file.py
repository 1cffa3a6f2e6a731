"""Reads ns-2 movement files, as `setdest` and BonnMotion write them. Nothing in one is run."""

from __future__ import annotations

import math
import os
import re

import attrs

from layerkit.config import text
from layerkit.config.problems import Problems, Where

from .movement import Leg, rest

#: Bytes in a file, and characters in a line that is no comment.
MAX_FILE, MAX_LINE = 64 * 2**20, 500

_TIMED = re.compile(r'\$ns_?\s+at\s+(\S+)\s+(?:"\s*(.*?)\s*"|\{\s*(.*?)\s*\})')
_NODE = re.compile(r"\\?\$node_\(([0-9]{1,9})\)\s+(.*)")
_IGNORED = re.compile(r"\\?\$god_\s.*|set\s+god_\s.*|")
_COMMENT = re.compile(r"(?:^|;)\s*(?:#.*)?$")
_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_FORMS = '`$node_(N) set X_ METRES` or `$ns_ at SECONDS "$node_(N) setdest X Y SPEED"`'


@attrs.define
class _Node:
    first_seen: Where
    start: dict[str, float] = attrs.Factory(dict)
    #: The time, the command (`setdest`, `X_` or `Y_`) and its numbers.
    orders: list[tuple[float, str, list[float]]] = attrs.Factory(list)


def read_movement(path: str | os.PathLike[str]) -> dict[int, list[Leg]]:
    """The legs of each node. Raises `ConfigError`, which names every line that is wrong."""
    problems, nodes = Problems(), dict[int, _Node]()
    for number, line in enumerate(text.read_text(path, MAX_FILE).split("\n"), 1):
        where = Where(str(path), number)
        try:
            _read_line(" ".join(line.split()), where, nodes)
        except ValueError as error:
            problems.error(where, str(error))
    problems.check()
    if not nodes:
        problems.error(Where(str(path), 1), f"the file places no node: expected {_FORMS}")
    for index, node in nodes.items():
        if missing := [axis for axis in ("X_", "Y_") if axis not in node.start]:
            problems.error(
                node.first_seen, f"$node_({index}) has no `set {missing[0]}` to start at"
            )
    problems.check()
    return {index: _legs(node) for index, node in nodes.items()}


def _read_line(line: str, where: Where, nodes: dict[int, _Node]) -> None:
    time, line = None, _COMMENT.sub("", line).strip()
    if len(line) > MAX_LINE:
        raise ValueError(f"the line has more than {MAX_LINE} characters")
    if timed := _TIMED.fullmatch(line):
        time, line = _number(timed[1], "the time", least=0), timed[2] or timed[3] or ""
    if _IGNORED.fullmatch(line):
        return
    if not (command := _NODE.fullmatch(line)):
        raise ValueError(f"expected {_FORMS}, not `{line[:60]}`")
    node = nodes.setdefault(int(command[1]), _Node(where))
    match command[2].split():
        case ["set", "X_" | "Y_" | "Z_" as axis, word]:
            value = _number(word, axis)
            if time is not None and axis != "Z_":
                node.orders.append((time, axis, [value]))
            if not time:
                node.start[axis] = value
        case ["setdest", x, y, speed]:
            values = [_number(x, "X"), _number(y, "Y"), _number(speed, "the speed", least=0)]
            node.orders.append((time or 0.0, "setdest", values))
        case _:
            raise ValueError(f"expected {_FORMS}, not `{line[:60]}`")


def _number(word: str, what: str, least: float = -math.inf) -> float:
    if not _NUMBER.fullmatch(word) or not abs(value := float(word)) < 1e12:
        raise ValueError(f"{what} must be a number such as 12.5, not `{word[:30]}`")
    if value < least:
        raise ValueError(f"{what} must be at least {least:g}, not {word}")
    return value


def _legs(node: _Node) -> list[Leg]:
    """An order takes effect wherever the node has got to, and ends what it was doing."""
    legs = [rest(complex(node.start["X_"], node.start["Y_"]))]
    for time, command, values in sorted(node.orders, key=lambda order: order[0]):
        if len(legs) > 1 and legs[-2].until > time:
            legs.pop()  # It has not arrived.
        place = legs[-1].place(time)
        legs[-1] = legs[-1]._replace(until=time)
        if command != "setdest":
            x, y = (values[0], place.imag) if command == "X_" else (place.real, values[0])
            place = complex(x, y)
        elif values[2] and (goal := complex(values[0], values[1])) != place:
            seconds = abs(goal - place) / values[2]
            legs.append(Leg.leaving(place, time, (goal - place) / seconds, time + seconds))
            place = goal
        legs.append(rest(place))
    return legs
