"""The base class of layers, and how they declare handlers and parameters."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from typing import Annotated, Any, ClassVar, Literal, TypeVar

import attrs

from .batch import Batch
from .context import Context
from .events import Event, Message, Sendable
from .routing import DOWN, UP
from .schema import per_class

#: Parameter types. Files give them as `50ms`, `64kB` and `10Mbit`; layers get seconds, bytes
#: and bits per second.
Duration = Annotated[float, "duration"]
Size = Annotated[int, "size"]
Rate = Annotated[float, "rate"]

T = TypeVar("T")
Handler = TypeVar("Handler", bound=Callable[..., Any])


def down(*kinds: type[Event]) -> Callable[[Handler], Handler]:
    """Make a method the handler of these events, and their subclasses, on their way down."""
    return _handles(DOWN, kinds)


def up(*kinds: type[Event]) -> Callable[[Handler], Handler]:
    """Make a method the handler of these events, and their subclasses, on their way up."""
    return _handles(UP, kinds)


def _handles(direction: int, kinds: tuple[type[Event], ...]) -> Callable[[Handler], Handler]:
    if not kinds or not all(isinstance(each, type) and issubclass(each, Event) for each in kinds):
        raise TypeError("@up and @down take event classes, as in @up(Message)")

    def mark(method: Handler) -> Handler:
        if inspect.iscoroutinefunction(method) or inspect.isgeneratorfunction(method):
            raise TypeError(f"{method.__qualname__} must be a plain method: handlers cannot wait")
        vars(method).setdefault("_handles", []).extend((direction, kind) for kind in kinds)
        return method

    return mark


def param(
    default: T,
    help: str,
    *,
    least: float | None = None,
    most: float | None = None,
    secret: bool = False,
    live: bool = False,
) -> T:
    """A parameter with one line of help and bounds. A `secret` one is never shown. A `live` one
    may be changed by `configure` while the layer runs."""
    if secret and live:
        raise TypeError("a secret cannot be a live parameter")
    metadata = {"help": help, "least": least, "most": most, "secret": secret, "live": live}
    return attrs.field(default=default, metadata=metadata, repr=not secret)


@attrs.frozen
class HeaderOn:
    """What `header_on` returns."""

    kind: type[Event]


def header_on(kind: type[Event]) -> HeaderOn:
    """For `hides`: the layer adds a header to these events, and leaves their payloads as they are.
    The layers below it can then still route by `where`."""
    return HeaderOn(kind)


#: The class attributes of a layer that list event classes, and those that list link properties.
EVENT_DECLARATIONS = ("provides", "requires", "hides", "must_see")
PROPERTY_DECLARATIONS = ("gives", "needs", "spoils", "excludes", "stands_above")


def as_tuple(names: str | Iterable[str]) -> tuple[str, ...]:
    """Link properties as a tuple, also where a method has returned a single one."""
    return (names,) if isinstance(names, str) else tuple(names)


class Layer:
    """A protocol. The class is the layer, and each instance is a session.

    Subclasses are `@attrs.define` classes whose `init` fields are their parameters.
    """

    #: The events that it creates, and those that another layer must create for it.
    provides: ClassVar[tuple[type[Event], ...]] = ()
    requires: ClassVar[tuple[type[Event], ...]] = ()
    #: Link properties (see `layerkit.properties`) that it adds, that it must find below, that do
    #: not hold above it, and that must not hold below it.
    gives: ClassVar[tuple[str, ...]] = ()
    needs: ClassVar[tuple[str, ...]] = ()
    spoils: ClassVar[tuple[str, ...]] = ()
    excludes: ClassVar[tuple[str, ...]] = ()
    #: Events that it wraps, changes or stops, and `header_on(kind)` for those to which it only
    #: adds a header. With None, the validator assumes the most that its handlers could do.
    hides: ClassVar[tuple[type[Event] | HeaderOn, ...] | None] = None
    #: True if it may delay or repeat the events that pass through it, or drop valid ones.
    holds_back: ClassVar[bool] = False
    #: False for a layer whose state makes sense for one channel only.
    shareable: ClassVar[bool] = True
    #: With "required", a channel that has no `data=` is refused before any layer starts. "if free"
    #: also lets the channel open while another has that directory: see `ctx.claim_store`.
    store_use: ClassVar[Literal["", "required", "if free"]] = ""
    #: For a transport: the schemes of its own addresses, such as "unix" for `unix:/run/a`.
    schemes: ClassVar[tuple[str, ...]] = ()
    #: A layer without parameters that runs on this one's behalf just below the application, where
    #: it sees events after all the listed layers have. Its counts appear under `app`.
    front: ClassVar[type[Layer] | None] = None

    #: Older spellings of `header_on`, `Property(sees=...)` and `Property(above=...)`.
    keeps_payload: ClassVar[bool] = False
    must_see: ClassVar[tuple[type[Event], ...]] = ()
    stands_above: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **keywords: Any) -> None:
        """Let a declaration of one item do without its tuple, as in `needs = "reliable"`."""
        super().__init_subclass__(**keywords)
        for name in (*EVENT_DECLARATIONS, *PROPERTY_DECLARATIONS, "schemes"):
            if isinstance(value := vars(cls).get(name), str | type | HeaderOn):
                setattr(cls, name, (value,))

    def link_gives(self) -> tuple[str, ...]:
        """`gives`, for a layer in which it depends on the parameters."""
        return self.gives

    def link_needs(self) -> tuple[str, ...]:
        """`needs`, for a layer in which it depends on the parameters."""
        return self.needs

    def link_properties(self, below: frozenset[str]) -> frozenset[str]:
        """The link properties above it, for a layer in which they depend on those below."""
        return below - set(self.spoils) | set(as_tuple(self.link_gives()))

    def batch_rows(self) -> int | None:
        """The most rows that the application should put in a batch, for a layer with a small
        window: a batch that has begun is sent whole, also past `Blocked`."""
        return None

    def payload_limit(self, below: int) -> int:
        """The largest payload that this layer carries, given that of the layers below."""
        return below

    def on_open(self, ctx: Context) -> None:
        """The session's first channel opens. Timers of this `ctx` last as long as the session."""

    def on_configure(self, ctx: Context) -> None:
        """Live parameters have changed: work out again whatever was derived from them."""

    def on_close(self, ctx: Context) -> None:
        """The session's last channel closes."""

    def stats(self) -> dict[str, Any]:
        """State worth showing, as plain data. It is listed beside the session's counters."""
        return {}


@per_class
def handlers(layer: type[Layer]) -> dict[tuple[int, type[Event]], str]:
    """The name of the method for each direction and event class that `layer` accepts."""
    table: dict[tuple[int, type[Event]], str] = {}
    for owner in reversed(layer.__mro__):
        own: dict[tuple[int, type[Event]], str] = {}
        for name, member in vars(owner).items():
            marks = getattr(member, "_handles", ()) if callable(member) else ()
            for key in marks:
                if own.setdefault(key, name) != name:
                    raise TypeError(
                        f"{owner.__name__}.{own[key]} and .{name} both handle "
                        f"{key[1].__name__} in the same direction"
                    )
        table.update(own)
    # A layer that takes only batches gets each lone message too, as a batch of one.
    for (direction, kind), name in list(table.items()):
        if issubclass(kind, Batch):
            general = (Message, Sendable, Event) if kind is Batch else ()
            if not any((direction, each) in table for each in general):
                table.setdefault((direction, kind.kind), name)
    return table


def handler_name(layer: type[Layer], kind: type[Event], *directions: int) -> str | None:
    """The method for the most specific match of `kind`. Earlier directions win a tie."""
    return _handler_name((layer, kind, directions))


@per_class
def _handler_name(key: tuple[type[Layer], type[Event], tuple[int, ...]]) -> str | None:
    layer, kind, directions = key
    table = handlers(layer)
    for base in kind.__mro__:
        for direction in directions:
            if (name := table.get((direction, base))) is not None:
                return name
    return None
