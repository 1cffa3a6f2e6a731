"""What DIMI channels raise, and the notices that only they give."""

from __future__ import annotations

import attrs

from layerkit.kernel import ChannelClosed, ConfigError, LayerkitError, SendError
from layerkit.kernel.notices import Notice

from .wire import Resource


class DimiError(LayerkitError):
    """The base class of DIMI's errors."""


class CantCreateChannel(DimiError, ConfigError):
    """The unit lacks resources, its base cannot open the channel, or its file is ill-formed."""


class CantEnterChannel(DimiError):
    """The channel was found, but no member takes another child."""


class CantFindChannel(DimiError):
    """The unit is there, but the channel is not, or no longer."""


class CantFindDisseminationUnit(DimiError):
    """The unit that a URL names does not answer."""


class CantDisseminate(DimiError, SendError):
    """The channel was destroyed, the buffer is full, or the sender is not the producer."""


def not_producer() -> CantDisseminate:
    """What `send` raises at a consumer."""
    return CantDisseminate(
        "this is a consumer, and only a channel's producer sends: to create a channel, open it "
        "without `join`"
    )


class ChannelDestroyed(ChannelClosed):
    """The producer ended the channel, or its root is gone. Iteration simply ends."""


@attrs.frozen
class RootGone(Notice):
    """The channel's root has stopped or cannot be reached."""

    url: str

    def __str__(self) -> str:
        return f"the root of {self.url} is gone"


@attrs.frozen
class Found(Notice):
    """The outcome of a query: the resources of this type that answered in time."""

    type: str
    resources: tuple[Resource, ...]

    def __str__(self) -> str:
        return f"found {len(self.resources)} of {self.type}"
