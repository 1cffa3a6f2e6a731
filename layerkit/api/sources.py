"""Sources of contacts: a folder, a range of ports, or a function of the application's.

A source is asked for as long as a channel uses it, and tells each such channel's `Seeker` whom it
shows. A node's channels share one folder or function, so that its cost does not grow with them.
"""

from __future__ import annotations

import functools
import inspect
import itertools
import os
import re
from collections.abc import Callable, Iterable
from typing import Any, Protocol

import attrs

from layerkit.kernel import ConfigError, Context
from layerkit.kernel.kernel import Kernel
from layerkit.kernel.layer import DOWN
from layerkit.kernel.notices import HandlerFailed, LocalFault, Notice, Unreachable
from layerkit.kernel.runtime import LEASE, Folder, Lease, Listing
from layerkit.layers.common.events import Probe
from layerkit.layers.common.naming import NameWatch, is_own
from layerkit.toolkit import Alarm, Backoff, BoundedMap
from layerkit.wire import address

#: The most contacts that a function may give.
MAX_CONTACTS = 4096
#: Seconds before a source is first asked again. The pauses double, up to those that follow.
FIRST_PAUSE, FOLDER_PAUSE, FUNCTION_PAUSE, RANGE_PAUSE = 0.25, 1.0, 2.0, 4.0
#: Files that are read, or ports that are probed, in a second. More of them lengthen the pause.
PACE = 50
#: Seconds after which ports that have neither answered nor refused no longer hold up a join.
PATIENCE = 2.0
#: Seconds between notices of the same trouble, and before a source that hangs is reported.
REMINDER = 30.0


@attrs.frozen
class FolderName:
    """`local:NAME`, which is `private`, or `dir:PATH`."""

    place: str
    private: bool

    def __str__(self) -> str:
        return f"{'local' if self.private else 'dir'}:{self.place}"


#: One entry of `join`, as the application gives it and once it has been read.
GivenContact = str | Callable[[], Iterable[str]]
Contact = GivenContact | FolderName | address.PortRange


def read_join(join: Any) -> tuple[Contact, ...]:
    """The entries of `join`, with addresses in their normal spelling. Raises `ConfigError`."""
    if not join and not callable(join):
        return ()
    several = isinstance(join, Iterable) and not isinstance(join, str | bytes)
    try:
        contacts = [_read(each) for each in (join if several else [join])]
    except ConfigError as error:
        raise ConfigError(f"join: {error}") from None
    functions = [each for each in contacts if callable(each)]  # They need not be hashable.
    return (*dict.fromkeys(each for each in contacts if not callable(each)), *functions)


def describe(contact: Contact) -> str:
    if callable(contact):
        return f"{getattr(contact, '__name__', type(contact).__name__)}()"
    return str(contact)


def _read(given: Any) -> Contact:
    if inspect.iscoroutinefunction(given):
        raise ConfigError("a function that gives contacts runs on a thread, so it cannot be async")
    if callable(given) or isinstance(given, FolderName | address.PortRange):
        return given  # type: ignore[no-any-return]
    if not isinstance(given, str):
        return _peer(given)
    if (ports := address.port_range(given)) is not None:
        if address.is_wildcard(ports.start):
            raise ConfigError(f"{ports} names no peer: give its host")
        return ports
    form, _, rest = given.strip().partition(":")
    if form not in ("local", "dir") or re.fullmatch(r"[0-9]{1,5}", rest):  # Or a host's name.
        return given if "://" in given else _peer(given)
    if form == "local" and not re.fullmatch(r"\w[\w.-]{0,59}", rest):
        raise ConfigError(
            f"{given[:80]!r}: a name has up to 60 letters, digits, dots, dashes and underscores, "
            "as in local:shop"
        )
    if not rest or "\0" in rest:
        raise ConfigError(f"{given[:80]!r} names no folder: write it as in dir:/mnt/shared/shop")
    if form == "local":
        return FolderName(rest, private=True)
    return FolderName(os.path.abspath(os.path.expanduser(rest)), private=False)


def _peer(text: str) -> str:
    contact = address.normal(text)
    if address.split(contact)[1] == 0:
        raise ConfigError(f"{contact} names no peer: give its port")
    return contact


class Seeker(Protocol):
    """One channel, as a source sees it."""

    ctx: Context

    def show(self, source: Source, found: tuple[str, ...] | None) -> None:
        """The source now shows these addresses. With None, it has failed to answer."""


class Source(Protocol):
    #: Whether it may show names, which have to be looked up to tell them from this node's.
    shows_names: bool

    def add(self, seeker: Seeker) -> None:
        """Raises `ConfigError`."""

    def remove(self, seeker: Seeker) -> None: ...

    def doubt(self, contact: str) -> None:
        """The link to this contact has ended, so it is worth asking again at once."""


def source_for(contact: Contact, node: Kernel) -> Source:
    if isinstance(contact, address.PortRange):
        return RangeSource(contact)
    key = str(contact) if isinstance(contact, FolderName) else f"function {id(contact)}"
    if key not in node.services:
        kind = FolderSource if isinstance(contact, FolderName) else FunctionSource
        node.services[key] = kind(node, key, contact)
    source: Source = node.services[key]
    return source


class _SharedSource:
    """A source that may block, and so is asked off the node's loop, one call at a time."""

    shows_names = False

    def __init__(self, node: Kernel, key: str, contact: Any, longest_pause: float) -> None:
        self._scope, self._key, self._name = node.scope("join"), key, describe(contact)
        self._seekers: dict[Seeker, None] = {}
        self._pause = Backoff(FIRST_PAUSE, longest_pause)
        self._alarm = Alarm(self._scope)
        self._is_asking = False
        #: When each trouble may be told again.
        self._told: BoundedMap[str, float] = BoundedMap(16)

    def add(self, seeker: Seeker) -> None:
        raise NotImplementedError

    def doubt(self, contact: str) -> None:
        self._pause.reset()
        if not self._is_asking:
            self._alarm.set(0, self._ask)

    def remove(self, seeker: Seeker) -> None:
        self._seekers.pop(seeker, None)
        if not self._seekers:
            self._scope.close()
            del self._scope.node.services[self._key]

    def _call(self, work: Callable[[], Any], take: Callable[[Any], object]) -> None:
        def done(result: Any, error: BaseException | None) -> None:
            if self._scope.closed:
                return
            self._is_asking = False
            self._ask_later()
            if error is None:
                take(result)
                return
            self._failed(error)
            for seeker in list(self._seekers):
                seeker.show(self, None)

        self._is_asking = True
        late = LocalFault(f"join: {self._name} has not answered for {REMINDER:g} s")
        self._alarm.set(REMINDER, lambda: self._report("slow_contact_source", late))
        self._scope.runtime.off_loop(work, functools.partial(self._scope.soon, done))

    def _ask_later(self) -> None:
        self._alarm.set(self._pause.next(), self._ask)

    def _report(self, counter: str, notice: Notice) -> None:
        is_due = self._scope.now >= self._told.get(str(notice), 0)
        if is_due:
            self._told[str(notice)] = self._scope.now + REMINDER
        for seeker in self._seekers:
            seeker.ctx.drop(None, counter)
            if is_due:
                seeker.ctx.notify(notice)

    def _ask(self) -> None:
        raise NotImplementedError

    def _failed(self, error: BaseException) -> None:
        raise NotImplementedError


class FolderSource(_SharedSource):
    """Each node keeps a file in the folder, with its address and its channels.

    A channel writes before it first reads. So of any two that open at once, at least one sees the
    other, and no two are both ready alone.
    """

    def __init__(self, node: Kernel, key: str, name: Any) -> None:
        super().__init__(node, key, name, FOLDER_PAUSE)
        self._folder: Folder = node.runtime.folder(name.place, private=name.private)
        self._published: Lease | None = None
        self._leases: list[Lease] = []
        #: Counts the readings made on the loop, each of which outdates one that is under way.
        self._readings = 0

    def add(self, seeker: Seeker) -> None:
        self._seekers[seeker] = None
        self._readings += 1
        try:
            self._publish()
            listing = self._folder.read()
        except OSError as error:
            raise ConfigError(self._explain(error)) from None
        self._take(self._readings, listing)
        self._show(seeker)
        if len(self._seekers) == 1:
            self._ask_later()

    def remove(self, seeker: Seeker) -> None:
        super().remove(seeker)
        if not self._seekers:
            self._folder.close()

    def _publish(self) -> None:
        """An observer is nobody's contact, so a node with no other channel writes nothing."""
        members = (each.ctx for each in self._seekers if "observer" not in each.ctx.below)
        lease = Lease(self._scope.address, frozenset(ctx.channel for ctx in members))
        if lease != self._published and (lease.channels or self._published):
            self._folder.publish(lease)
            self._published = lease

    def _ask(self) -> None:
        try:
            self._publish()  # A channel may have closed, or the node have moved.
        except OSError as error:
            self._failed(error)
        self._call(self._folder.read, functools.partial(self._take, self._readings))

    def _take(self, reading: int, listing: Listing) -> None:
        for reason, count in listing.ignored.items():
            for seeker in self._seekers:
                seeker.ctx.drop(None, f"{reason}_contact_file", count)
        if listing.ignored.get("loopback"):
            reason = (
                "a node on another machine listens on loopback, where this one cannot reach it: "
                "give it a `listen` address"
            )
            for seeker in self._seekers:
                seeker.ctx.notify(Unreachable(self._name, reason))
        leases = sorted(listing.leases, key=lambda lease: lease.address)
        if reading == self._readings and leases != self._leases:
            self._leases = leases
            self._pause.longest = min(max(FOLDER_PAUSE, len(leases) / PACE), LEASE / 4)
            for seeker in list(self._seekers):
                self._show(seeker)

    def _show(self, seeker: Seeker) -> None:
        name = seeker.ctx.channel
        seeker.show(self, tuple(each.address for each in self._leases if name in each.channels))

    def _failed(self, error: BaseException) -> None:
        self._report("contact_source_failed", LocalFault(self._explain(error)))

    def _explain(self, error: BaseException) -> str:
        return f"join: cannot use {self._name}: {getattr(error, 'strerror', None) or error}"


class FunctionSource(_SharedSource):
    """What the function last returned stands while it raises."""

    shows_names = True

    def __init__(self, node: Kernel, key: str, function: Any) -> None:
        super().__init__(node, key, function, FUNCTION_PAUSE)
        self._function = function
        self._found: tuple[str, ...] | None = None

    def add(self, seeker: Seeker) -> None:
        self._seekers[seeker] = None
        if len(self._seekers) == 1:
            self._ask()
        elif self._found is not None:
            seeker.show(self, self._found)

    def _ask(self) -> None:
        self._call(self._collect, self._take)

    def _collect(self) -> list[Any]:
        """Off the loop, since the function may be a generator."""
        given = self._function()
        if inspect.iscoroutine(given):
            given.close()
        if not isinstance(given, Iterable):
            raise TypeError(f"it returned {type(given).__name__}, not a list of addresses")
        return [given] if isinstance(given, str) else [*itertools.islice(given, MAX_CONTACTS + 1)]

    def _take(self, given: list[Any]) -> None:
        found: dict[str, None] = {}
        problems: list[ConfigError] = []
        if len(given) > MAX_CONTACTS:
            problems.append(ConfigError(f"only its first {MAX_CONTACTS} addresses are used"))
        for each in given[:MAX_CONTACTS]:
            try:
                found[_peer(each)] = None
            except ConfigError as error:
                problems.append(error)
        if problems:
            self._report("bad_contact", HandlerFailed("join", self._name, problems[0]))
        # An answer that is all mistakes does not show that nobody is there.
        if found or not problems:
            self._found = tuple(sorted(found))
        for seeker in list(self._seekers):
            seeker.show(self, self._found)

    def _failed(self, error: BaseException) -> None:
        self._report("contact_source_failed", HandlerFailed("join", self._name, error))


class RangeSource:
    """Has the transport probe each port, and shows only those at which a node has this channel.

    So the layers never hear of a dead port. A node listens before it probes, so of any two that
    start at once, at least one finds the other.
    """

    shows_names = False

    def __init__(self, ports: address.PortRange) -> None:
        self._ports = ports
        #: The address that the node at each port announces.
        self._present: dict[str, str] = {}
        self._awaited: set[str] = set()
        #: Whether the first round is over, or has taken too long to wait for.
        self._has_looked = False
        #: What was wrong with ports in the last round and in this one, and what has been told.
        self._last_troubles: dict[str, str] = {}
        self._troubles: dict[str, str] = {}
        self._told: BoundedMap[str, None] = BoundedMap(16)

    def add(self, seeker: Seeker) -> None:
        ctx = seeker.ctx
        if not ctx.bound.route(ctx, DOWN, Probe):
            raise ConfigError(f"join: this stack's transport cannot probe {self._ports}: list them")
        self._seeker, self._ctx, self._alarm = seeker, ctx, Alarm(ctx)
        self._pause = Backoff(FIRST_PAUSE, max(RANGE_PAUSE, len(self._ports.numbers) / PACE))
        self._host = NameWatch(ctx, [self._ports.start], lambda _: self._alarm.set(0, self._round))
        self._alarm.set(0 if address.is_numeric(self._ports.start) else PATIENCE, self._round)

    def remove(self, seeker: Seeker) -> None:
        """Its timers end with the channel."""

    def doubt(self, contact: str) -> None:
        self._pause.reset()
        self._probe([at for at, node in self._present.items() if node == contact])

    def _round(self) -> None:
        ctx = self._ctx
        hosts = [address.split(each)[0] for each in self._host.addresses[self._ports.start]]
        if not hosts:  # The next round comes when it has some.
            ctx.notify(Unreachable(str(self._ports), "the name has no address"))
            self._seeker.show(self, None)
            return
        places = (address.join(host, port) for port in self._ports.numbers for host in hosts)
        wanted = dict.fromkeys(each for each in places if not is_own(ctx, each))
        self._present = {at: node for at, node in self._present.items() if at in wanted}
        self._alarm.set(PATIENCE, self._stop_waiting)
        self._probe(wanted)
        if not self._awaited:
            self._end_round()

    def _probe(self, places: Iterable[str]) -> None:
        ctx, fresh = self._ctx, [each for each in places if each not in self._awaited]
        self._awaited.update(fresh)
        for place in fresh:
            ctx.down(Probe(place, functools.partial(ctx.soon, self._answered, place)))

    def _answered(self, place: str, node: str | None, trouble: str | None) -> None:
        if self._ctx.closed:
            return
        self._awaited.discard(place)
        if trouble is not None:
            self._troubles.setdefault(trouble, place)
        before = self._present.pop(place, None)
        if node is not None and node != self._ctx.address:
            self._present[place] = node
        if not self._awaited:
            self._end_round()
        elif self._has_looked and self._present.get(place) != before:
            self._show()

    def _stop_waiting(self) -> None:
        self._has_looked = True
        self._show()

    def _end_round(self) -> None:
        """A trouble is told once, and only if it lasts: a node that is closing resets a probe."""
        for trouble, place in self._troubles.items():
            if self._last_troubles.get(trouble) == place and trouble not in self._told:
                self._told[trouble] = None
                self._ctx.notify(Unreachable(place, trouble))
        self._last_troubles, self._troubles = self._troubles, {}
        self._alarm.set(self._pause.next(), self._round)
        self._stop_waiting()

    def _show(self) -> None:
        """A node that answers at several addresses counts once, by its own if that is one."""
        nodes = {node: at for at, node in sorted(self._present.items(), reverse=True)}
        found = (node if node in self._present else at for node, at in nodes.items())
        self._seeker.show(self, tuple(sorted(found)))
