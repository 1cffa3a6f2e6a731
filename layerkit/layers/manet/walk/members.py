"""The overlay's views, as `walk-pubsub` was told them."""

import attrs


@attrs.define
class OverlayMembers:
    """The layer keeps it up to date, and the walker and the advertiser read it."""

    active: dict[str, None] = attrs.Factory(dict)
    passive: tuple[str, ...] = ()
    joined: bool = False

    def all(self) -> list[str]:
        return [*self.active, *(each for each in self.passive if each not in self.active)]
