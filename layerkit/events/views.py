"""Views: who is in the group, as the layers that give `views` tell it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import attrs

from layerkit.kernel import Event, Indication

#: Bytes of a member's `meta`, encoded.
MAX_META = 1024


class Members(dict[str, Any]):
    """A dict that cannot be changed. Unlike a mapping proxy, it can be pickled or made JSON."""

    def _refuse(self, *arguments: Any, **keywords: Any) -> Any:
        raise TypeError("a view cannot be changed")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return Members, (dict(self),)


def _read_only(members: Mapping[str, Any]) -> Mapping[str, Any]:
    return Members(members)


@attrs.frozen
class View:
    """The members at one moment. One that restarts leaves in one view, and joins in a later."""

    #: The `meta` of each member, by its address, this node included.
    members: Mapping[str, Any] = attrs.field(factory=dict, converter=_read_only, hash=False)
    #: The addresses that have come and gone since the view before.
    joined: tuple[str, ...] = ()
    left: tuple[str, ...] = ()
    #: Where views are agreed, it only grows, and `members` is oldest first.
    epoch: int = 0
    #: With the layer `primary`: whether this is the one view that may go on, and if so its oldest
    #: member that has the state.
    primary: bool = False
    leader: str | None = None


@attrs.define
class Introduce(Event):
    """Down, once, before `Join`: this member's `meta`, encoded."""

    MAX_SIZE: ClassVar[int] = MAX_META

    meta: bytes


@attrs.define
class NewView(Indication):
    """Up, from a layer that gives `views`: the members have changed. The first comes at once."""

    is_state = True

    view: View
    #: For each member, the number that tells it from earlier nodes at its address.
    incarnations: Mapping[str, int] = attrs.Factory(dict)
