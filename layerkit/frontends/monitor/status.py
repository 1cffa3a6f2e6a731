"""How a channel stands now, in one word and a few sentences.

It knows no layer by name. It reads the latest view, the notices, the holds on `ready`, and these
keys of any session's `stats()`: `voters` and `suspected`, which list addresses; `obstacle`, which
says why there is no primary; and `lag`, the entries by which each address is behind.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from layerkit.api.channel import ChannelCore
from layerkit.events import View
from layerkit.kernel.notices import NoPrimary, NotJoined, Stalled

#: Addresses that are named in one sentence.
MAX_NAMED = 5


def status_of(
    channel: ChannelCore, view: View | None, stats: list[dict[str, Any]]
) -> tuple[str, list[str]]:
    """The word is `joining`, `ready`, `stopped` (it had joined, and cannot go on for now), `ended`
    (it never will) or `leaving`."""
    app = channel.app
    if app.failure is not None:
        return "ended", [_sentence(str(app.failure))]
    sentences = [] if view is None else list(_about_group(channel, view, stats))
    if channel.closing or app.ready:
        return "leaving" if channel.closing else "ready", sentences
    if obstacle := _first(stats, "obstacle", str) or _obstacle(channel):
        sentences.append(_sentence(obstacle))
    return "joining" if app.joining.stopped_at is None else "stopped", sentences


def _about_group(channel: ChannelCore, view: View, stats: list[dict[str, Any]]) -> Iterator[str]:
    if view.leader is not None:
        own = " (this node)" if view.leader == channel.node.address else ""
        yield f"The leader is {view.leader}{own}, in epoch {view.epoch}."
    elif "primary" in channel.properties or _first(stats, "voters", list | tuple):
        yield "There is no leader."
    if voters := _first(stats, "voters", list | tuple):
        absent = [each for each in map(str, voters) if each not in view.members]
        present = len(voters) - len(absent)
        verdict = "a majority" if 2 * present > len(voters) else "no majority"
        yield f"Voters present: {present} of {len(voters)}, {verdict}."
        if absent:
            yield f"Missing: {_listed(absent)}."
    else:
        yield f"Members: {len(view.members)}."
    if suspected := _first(stats, "suspected", list | tuple):
        yield f"Not answering: {_listed(suspected)}."
    if lag := _first(stats, "lag", dict):
        behind = [f"{name} by {count}" for name, count in lag.items() if count]
        yield f"Entries behind: {_listed(behind)}." if behind else "No replica is behind."


def _obstacle(channel: ChannelCore) -> str | None:
    """A hold on `ready`, or else the last notice about joining since the channel stopped."""
    if holds := channel.bound.holds.ready:
        return f"waiting for {_listed(list(holds))}"
    since = channel.app.joining.stopped_at or 0.0
    for time, notice in reversed(channel.bound.board.history):
        if time >= since and isinstance(notice, NoPrimary | Stalled | NotJoined):
            return str(notice)
    return None


def _first(stats: list[dict[str, Any]], key: str, kind: Any) -> Any:
    return next((each[key] for each in stats if isinstance(each.get(key), kind)), None)


def _listed(things: list[Any]) -> str:
    more = f" and {len(things) - MAX_NAMED} more" if len(things) > MAX_NAMED else ""
    return ", ".join(map(str, things[:MAX_NAMED])) + more


def _sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:].rstrip('.')}."
