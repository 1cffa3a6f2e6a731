"""The state of one member, as two independent state machines.

`ChannelState` is what the member knows of its channel:

                            OUTSIDE
                               | the first `Accept`, or `Create`
               root lost       v        the producer ends it
    ABANDONED <------------- LIVE ---------------------------> DESTROYED
                              | ^                                  ^
               root lost, and | | a path to a root                 |
          the member persists | | is found again                   |
                              v |       the producer ends it       |
                           ROOT_GONE ------------------------------+

`Interest` is why it is still in the tree:

                   `Retire` or `Relay`             no child remains
        CONSUMING ---------------------> RELAYING ------------------> LEFT

A member of a DESTROYED channel keeps its parents and children until the last messages have passed
through it. A member of an ABANDONED one drops them at once, since nothing more can come.
"""

from __future__ import annotations

import enum
from typing import Any

import attrs


class ChannelState(enum.Enum):
    OUTSIDE = enum.auto()
    LIVE = enum.auto()
    ROOT_GONE = enum.auto()
    DESTROYED = enum.auto()
    ABANDONED = enum.auto()


class Interest(enum.Enum):
    CONSUMING = enum.auto()
    RELAYING = enum.auto()
    LEFT = enum.auto()


#: The states that may follow each state. One that has no entry is final.
TRANSITIONS: dict[enum.Enum, set[enum.Enum]] = {
    ChannelState.OUTSIDE: {ChannelState.LIVE},
    ChannelState.LIVE: {ChannelState.ROOT_GONE, ChannelState.DESTROYED, ChannelState.ABANDONED},
    ChannelState.ROOT_GONE: {ChannelState.LIVE, ChannelState.DESTROYED},
    Interest.CONSUMING: {Interest.RELAYING},
    Interest.RELAYING: {Interest.LEFT},
}


def _check_transition(state: MemberState, field: attrs.Attribute[Any], new: enum.Enum) -> enum.Enum:
    if new not in TRANSITIONS.get(old := getattr(state, field.name), ()):
        raise RuntimeError(f"a member cannot go from {old.name} to {new.name}")
    return new


@attrs.define(on_setattr=_check_transition)
class MemberState:
    """Both machines. An assignment that `TRANSITIONS` does not allow raises `RuntimeError`."""

    channel: ChannelState = ChannelState.OUTSIDE
    interest: Interest = Interest.CONSUMING

    @property
    def ended(self) -> bool:
        return self.channel in (ChannelState.DESTROYED, ChannelState.ABANDONED)

    @property
    def root_lost(self) -> bool:
        return self.channel in (ChannelState.ROOT_GONE, ChannelState.ABANDONED)
