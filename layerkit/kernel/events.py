"""The roots of the event hierarchy."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar

import attrs

from .errors import Malformed
from .schema import reader

#: Every `Sendable` class that this process has defined, by wire name and then by where it was
#: defined. A received name is only ever looked up here, never imported.
DEFINED: dict[str, dict[tuple[str, str], type[Sendable]]] = {}


def wire_name(cls: type[Sendable]) -> str:
    """The name by which events of this class cross the network."""
    return str(vars(cls).get("wire_name", cls.__name__))


class Envelope(NamedTuple):
    """What a wrapper keeps of the message inside it, for the layers below to route and shed by."""

    topic: str | None = None
    key: str | None = None
    #: The sender's incarnation and the message's number, where the receiver must check that no
    #: later value of its key came first.
    version: tuple[int, int] | None = None
    #: Whether it is encoded with the event. It is only where another node needs it, so that
    #: a layer which encrypts gives away nothing more.
    travels: bool = False
    #: The one node for which a message was made, so that it can be shown as `to` on arrival. A
    #: copy that a layer addresses to each peer has none, and arrives as the broadcast that it is.
    to: str | None = None
    #: The session that sent the event, if its layer stands twice in the stack: see `namesakes`.
    session: str | None = None


@functools.lru_cache(4096)
def addressed(to: str) -> Envelope:
    """The envelope of a unicast that needs nothing else."""
    return Envelope(to=to)


S = TypeVar("S", bound="Sendable")


@attrs.define
class Event:
    """Something that happens in a channel. It stays in the node."""


@attrs.define
class ChannelInit(Event):
    """The channel opens. Every layer gets it, bottom first, before any other event."""


@attrs.define
class ChannelClose(Event):
    """The channel ends. Every layer gets it, top first, while the layers below still work."""


@attrs.define
class Sendable(Event):
    """An event that crosses the network with its fields and headers.

    Fields travel by position, so a later version may append fields that have defaults. On
    arrival each is checked against its annotation.
    """

    #: The name on the wire, where the class's own name will not do. It is not inherited.
    wire_name: ClassVar[str]
    #: True for a protocol's control traffic: buffers send it first, and do not report it as lost.
    is_control: ClassVar[bool] = False

    #: The one peer to send to; None means every peer. On its way up, a `Message` has the `to` that
    #: it was made with. Other events then have None, except above a layer that agrees on views.
    to: str | None = attrs.field(default=None, kw_only=True)
    #: Set on the way up: the neighbour it came from, or above a relaying layer its first sender.
    source: str | None = attrs.field(default=None, kw_only=True)
    header_stack: list[Any] = attrs.field(factory=list, init=False, repr=False)
    #: `(subject, version)`: a higher version of the subject makes this event obsolete. It
    #: stays in the node, for the buffers below.
    obsolescence: tuple[Hashable, int] | None = attrs.field(
        default=None, init=False, repr=False, eq=False
    )
    #: Set by `wrap_in`. Its name is long so that it is not that of a subclass's field.
    message_envelope: Envelope | None = attrs.field(default=None, init=False, repr=False, eq=False)

    @classmethod
    def __attrs_init_subclass__(cls) -> None:
        DEFINED.setdefault(wire_name(cls), {})[cls.__module__, cls.__qualname__] = cls

    @property
    def is_message(self) -> bool:
        """Whether it counts as one of the application's messages when losses are reported."""
        return not self.is_control

    @property
    def size_on_arrival(self) -> int:
        """Always zero, for "not known": `Batch.size` has taken over this hint."""
        return 0

    @size_on_arrival.setter
    def size_on_arrival(self, size: int) -> None:
        """Layers of earlier releases may still give the hint."""

    @property
    def carried_messages(self) -> int:
        """How many messages are reported if it is lost. An event that bundles several says so."""
        return 1 if self.is_message else 0

    def push(self, header: Any) -> None:
        """Add a header, which the same layer on the other side takes off with `pop`."""
        self.header_stack.append(header)

    def pop(self, shape: Any = None) -> Any:
        """Take off the last header. With a `shape` such as `tuple[int, str]`, check it too."""
        try:
            header = self.header_stack.pop()
        except IndexError:
            raise Malformed("a header is missing") from None
        if shape is None or type(header) is shape:
            return header
        return reader(shape)(header)

    def wrap_in(self, wrapper: S, part: int = 0) -> S:
        """Make `wrapper` stand for this event on the way down, and return it.

        It takes this event's destination, first sender, topic, key and obsolescence. A layer
        that splits an event numbers the wrappers by `part`, so that they do not make each other
        obsolete, while each is made so by the same part of a later value.
        """
        topic, key, mark = topic_of(self), key_of(self), self.obsolescence
        if part:
            key = None if key is None else f"{key}\0{part}"
            mark = None if mark is None else ((mark[0], part), mark[1])
        wrapper.to, wrapper.source, wrapper.obsolescence = self.to, self.source, mark
        if topic is not None or key is not None:
            wrapper.message_envelope = Envelope(topic, key)
        return wrapper

    def unwrap(self, inner: S) -> S:
        """Make `inner`, which came in this event, take its place on the way up. Returns it."""
        envelope = inner.message_envelope
        inner.source, inner.to = self.source, self.to or (envelope.to if envelope else None)
        return inner

    def copy(self) -> Self:
        """An event with headers and a destination of its own. Field values are shared."""
        try:
            return _copiers[type(self)](self)  # type: ignore[no-any-return]
        except KeyError:
            _copiers[type(self)] = _copier(type(self))
            return self.copy()

    def copy_to(self, peer: str | None) -> Self:
        """A `copy` addressed to `peer`."""
        twin = self.copy()
        twin.to = peer
        return twin


@attrs.define
class Message(Sendable):
    """What applications send and receive."""

    payload: Any = None
    topic: str | None = None
    key: str | None = None

    def __attrs_post_init__(self) -> None:
        if type(self.to) is str:
            self.message_envelope = addressed(self.to)

    @property
    def view(self) -> Any:
        """Where views are agreed, the one in which it was delivered. Elsewhere it is None."""
        return None

    # On `durable`, the leader's clock when it took the command. Elsewhere it is None. It is no
    # real property, so that a subclass can have a field of that name.
    if TYPE_CHECKING:

        @property
        def time(self) -> Any: ...
    else:
        time = None


def topic_of(event: Sendable) -> str | None:
    """The topic of a message, or of the message that an event wraps."""
    if (envelope := event.message_envelope) is not None and envelope.topic is not None:
        return envelope.topic
    topic = getattr(event, "topic", None)
    return topic if isinstance(topic, str) else None


def key_of(event: Sendable) -> str | None:
    """The key of a message, or of the message that an event wraps."""
    if (envelope := event.message_envelope) is not None and envelope.key is not None:
        return envelope.key
    key = getattr(event, "key", None)
    return key if isinstance(key, str) else None


def new_message(
    payload: Any, to: str | None, topic: str | None, key: str | None, source: str | None
) -> Message:
    """In half the time that `Message(...)` takes, which counts in every `send`."""
    message = _new(Message)
    message.payload, message.topic, message.key = payload, topic, key
    message.to, message.source = to, source
    message.header_stack = []
    message.obsolescence, message.message_envelope = None, None if to is None else addressed(to)
    return message


_new = object.__new__
_copiers: dict[type, Callable[[Any], Any]] = {}


def _copier(cls: type) -> Callable[[Any], Any]:
    # Written out per class, as attrs does for __init__: fan-out copies every message.
    names = [field.name for field in attrs.fields(cls) if field.name != "header_stack"]
    lines = [f"twin.{name} = event.{name}" for name in names]
    body = "; ".join(["twin = new(cls)", "twin.header_stack = event.header_stack[:]", *lines])
    scope: dict[str, Any] = {"new": object.__new__, "cls": cls}
    exec(f"def copy(event): {body}; return twin", scope)
    return scope["copy"]  # type: ignore[no-any-return]
