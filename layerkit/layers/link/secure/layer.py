"""The events and parameters of `secure`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import attrs

from layerkit import events
from layerkit.kernel import (
    SPLIT,
    STOP,
    Batch,
    ChannelClose,
    ChannelInit,
    ConfigError,
    Context,
    Layer,
    Sendable,
    Stop,
    down,
    param,
    up,
)
from layerkit.kernel.notices import Refused, Unreachable
from layerkit.properties import GROUP, SECURE, UNICAST, UNIQUE

from . import ciphers
from .events import Greeting, NoCommonSecret, Sealed, SealedBatch, SealedControl
from .peers import MAX_SECRETS, Peers

MAX_FILE = 64 * 1024
#: Characters below which a secret draws a warning.
SHORT = 16


@attrs.define
class Secure(Layer):
    """Encrypts and authenticates every event under a shared secret, over either transport.

    Without the secret, nobody can read, inject or join, and a recording is refused even after a
    restart. Two nodes talk if they have any secret in common, so a group can change its secret
    one node at a time. Put it right above the transport, where it covers all other layers.
    """

    provides = (
        *(Greeting, NoCommonSecret, Sealed, SealedBatch, SealedControl),
        *(events.LinkUp, events.LinkDown, events.Joined, events.Blocked, events.Writable),
    )
    gives = (SECURE, UNIQUE)
    needs = (UNICAST,)
    spoils = (GROUP,)
    hides = (Sendable, events.Join)

    secret: str | tuple[str, ...] | None = param(None, "the secret, or a list of them", secret=True)
    secret_file: Path | None = param(None, "a file with a secret on each line")
    secret_env: str | None = param(None, "an environment variable with a secret on each line")
    max_peers: int = param(4096, "the most peers whose keys are kept", least=2)

    _secrets: list[ciphers.Cipher] = attrs.field(factory=list, init=False, repr=False)
    _channels: dict[Context, Peers] = attrs.field(factory=dict, init=False, repr=False)

    def __attrs_post_init__(self) -> None:
        if not (self.secret or self.secret_file or self.secret_env):
            raise ValueError("it needs a `secret`, a `secret_file` or a `secret_env`")
        ciphers.require()

    def on_open(self, ctx: Context) -> None:
        secrets = [self.secret] if isinstance(self.secret, str) else list(self.secret or ())
        if self.secret_file is not None:
            try:
                text = ctx.runtime.read_file(str(self.secret_file), MAX_FILE).decode("utf-8-sig")
            except (OSError, UnicodeError) as error:
                cause = getattr(error, "strerror", "it is not UTF-8")
                raise ConfigError(f"{self.secret_file}: cannot read the secret: {cause}") from None
            secrets += _lines(text, f"the file {self.secret_file}")
        if self.secret_env is not None:
            text = ctx.runtime.environment(self.secret_env) or ""
            secrets += _lines(text, "the environment variable that `secret_env` names")
        if len(secrets) > MAX_SECRETS or not all(secrets):
            raise ConfigError(f"`secure` takes {MAX_SECRETS} secrets at most, and none empty")
        if min(map(len, secrets)) < SHORT:
            ctx.runtime.log.warning("a secret of under %d characters may be guessed", SHORT)
        self._secrets = [ciphers.from_secret(each) for each in dict.fromkeys(secrets)]

    @up(ChannelInit)
    def open(self, event: ChannelInit, ctx: Context) -> None:
        self._channels[ctx] = Peers(ctx, self._secrets, self.max_peers)

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        if ctx in self._channels:
            self._channels.pop(ctx).close()

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop:
        peers = self._channels[ctx]
        if peers.broadcasts or not peers.barrier.holds(event):
            peers.send(event)
        elif event.to is not None:
            peers.seek(event.to)
        return STOP

    @down(Batch)
    def send_all(self, batch: Batch, ctx: Context) -> Stop:
        return STOP if self._channels[ctx].send_all(batch) else SPLIT

    @up(Sendable)
    def receive(self, event: Sendable, ctx: Context) -> Stop:
        peers, name = self._channels[ctx], event.source or ""
        if isinstance(event, Sealed):
            peers.receive(event)
        elif isinstance(event, Greeting):
            peers.greeted(event)
        elif isinstance(event, NoCommonSecret):
            peers.complain(name, Unreachable(name, "it says that it shares no secret with us"))
        else:
            ctx.drop(event, "not_sealed")
            if peers.complain(name, Refused(name, "it does not use `secure`")):
                ctx.down(
                    events.StackMismatch(name, "this channel takes only what `secure` has sealed")
                )
        return STOP

    @down(events.Join)
    def join(self, event: events.Join, ctx: Context) -> Stop:
        """`Join` stops here, because only a node that has proved the secret counts as a peer."""
        self._channels[ctx].barrier.join(event.contacts)
        for contact in event.contacts:
            self._keep(contact, ctx)
        return STOP

    @down(events.ContactsChanged)
    def replace_contacts(self, event: events.ContactsChanged, ctx: Context) -> Stop:
        def drop(contact: str) -> None:
            peers.unpin(contact)
            ctx.down(events.Disconnect(contact))

        peers = self._channels[ctx]
        peers.barrier.replace(event.contacts, lambda contact: self._keep(contact, ctx), drop)
        return STOP

    def _keep(self, contact: str, ctx: Context) -> None:
        self._channels[ctx].pin(contact)
        ctx.down(events.Connect(contact))

    @down(events.MessagesFor)
    def reserve(self, event: events.MessagesFor, ctx: Context) -> Stop:
        self._channels[ctx].reserve(event.peer)
        return STOP

    @down(events.AddressQuery)
    def answer(self, event: events.AddressQuery, ctx: Context) -> Stop:
        event.addresses, event.guarded = self._channels[ctx].names_of(event.peer), True
        return STOP

    @down(events.Connect)
    def connect(self, event: events.Connect, ctx: Context) -> None:
        self._channels[ctx].pin(event.peer)

    @down(events.Disconnect)
    def disconnect(self, event: events.Disconnect, ctx: Context) -> None:
        self._channels[ctx].unpin(event.peer)

    @up(events.LinkUp)
    def link_up(self, event: events.LinkUp, ctx: Context) -> Stop:
        self._channels[ctx].linked(event.peer, accepted=event.accepted)
        return STOP

    @up(events.LinkDown)
    def link_down(self, event: events.LinkDown, ctx: Context) -> None:
        if ctx in self._channels:
            self._channels[ctx].unlinked(event.peer, event.reason)

    @up(events.Medium)
    def medium(self, event: events.Medium, ctx: Context) -> None:
        self._channels[ctx].broadcasts = event.broadcasts or event.enclosed
        event.reports_failure = False

    @up(events.Overheard, events.SendFailed)
    def sealed_elsewhere(self, event: object, ctx: Context) -> Stop:
        """These hold sealed events, which mean nothing to the layers above."""
        return STOP

    @down(events.Flush)
    def flush(self, event: events.Flush, ctx: Context) -> None:
        event.held_above += self._channels[ctx].held

    def stats(self) -> dict[str, Any]:
        return {"peers": sorted({name for each in self._channels.values() for name in each.ready})}


def _lines(text: str, source: str) -> list[str]:
    if not (lines := [line.strip() for line in text.splitlines() if line.strip()]):
        raise ConfigError(f"there is no secret in {source}")
    return lines
