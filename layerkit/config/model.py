"""What a stack file says, whichever form it has. Nothing here is looked up or checked."""

from __future__ import annotations

from pathlib import Path

import attrs

from .problems import NOWHERE, Where
from .tree import Item

DEFAULT = "default"
#: An entry of a stack that stands for another stack's layers.
INCLUDE = "include"
SHARING = ("private", "label", "global")

#: Appia's attributes that have no meaning here, by the element that bears them. They are kept
#: for `convert`.
APPIA_ROOT = ("multischedulers", "scheduler", "threadFactory")
APPIA_MANAGEMENT = ("naming_host", "naming_port", "local")
APPIA_CHANNEL = ("managed", "messageFactory")
MEMORY = ("size", "up_threshold", "down_threshold")


@attrs.define
class SessionSpec:
    #: A layer's name as it was written, or a layer class.
    layer: str | type
    name: str
    sharing: str = "private"
    parameters: dict[str, Item] = attrs.Factory(dict)
    where: Where = attrs.field(default=NOWHERE, eq=False)
    #: For an `include` entry, the stack or file that it names. `loading` replaces such entries.
    includes: str | None = None


@attrs.define
class StackSpec:
    name: str
    #: Top first.
    sessions: list[SessionSpec]
    where: Where = attrs.field(default=NOWHERE, eq=False)


@attrs.define
class ChannelSpec:
    name: str
    stack: str
    initialized: bool = True
    label: str | None = None
    #: A mapping of parameters for each session's name.
    settings: dict[str, Item] = attrs.Factory(dict)
    #: Appia's `memorymanagement`: a mapping of `MEMORY`.
    memory: Item | None = None
    appia: dict[str, str] = attrs.Factory(dict)
    #: Appia lets a channel set a session that it lacks, so in XML that is only a warning.
    is_xml: bool = attrs.field(default=False, eq=False)
    where: Where = attrs.field(default=NOWHERE, eq=False)


@attrs.define
class Document:
    stacks: dict[str, StackSpec] = attrs.Factory(dict)
    channels: list[ChannelSpec] = attrs.Factory(list)
    appia: dict[str, str] = attrs.Factory(dict)
    management: dict[str, str] | None = None
    source: str = attrs.field(default=NOWHERE.source, eq=False)
    #: The files that were included, directly or not.
    included: list[Path] = attrs.field(factory=list, eq=False)


def default_session_name(layer: str) -> str:
    """A session is named after its layer: `EveryNth` for `every_nth.py:EveryNth`."""
    return layer.rpartition(":")[2].rpartition(".")[2]
