"""The events by which a channel joins its group."""

from __future__ import annotations

from collections.abc import Callable

import attrs

from layerkit.kernel import Event


@attrs.define
class Seeking(Event):
    """Down, once, while the channel opens: the `entries` of `join` as text, such as `local:shop`,
    before any has been looked up. A `ConfigError` from its handler comes out of `open`."""

    entries: tuple[str, ...]


@attrs.define
class Join(Event):
    """Down, once, after `ChannelInit`: the application's contacts, less this node itself.

    Until a source of contacts has first answered, it waits, and so do the application's messages
    and subscriptions. Peers may turn up meanwhile.

    The highest layer that keeps a membership stops it, and answers with `Joined`.
    """

    contacts: tuple[str, ...]


@attrs.define
class ContactsChanged(Event):
    """Down, after `Join` and as far as it went: these are the contacts now, or one of their names
    has moved. The layer tries them again. With none left to wait for, it says `Joined`."""

    contacts: tuple[str, ...]


@attrs.define
class Probe(Event):
    """Down, to the transport: does a node with this channel listen at `peer`? No link is made.

    `answer` is called once: with the address that the node announces, or else with None; and with
    what went wrong, if it was more than that nobody is there.
    """

    peer: str
    answer: Callable[[str | None, str | None], object]


@attrs.define
class ReachedSelf(Event):
    """Up, from a transport: what was sent to `name` came to this very node."""

    name: str


@attrs.define
class Joining(Event):
    """Up, in answer to a `Join` with no contacts: wait for `Joined` all the same, because the
    layer has these contacts of its own."""

    contacts: tuple[str, ...]


@attrs.define
class Joined(Event):
    """Up: what is sent from now on will reach this node."""


@attrs.define
class ViewChange(Event):
    """Up, from a membership layer: the members that it knows have changed."""

    added: tuple[str, ...] = ()
    removed: tuple[str, ...] = ()
