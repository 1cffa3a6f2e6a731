"""Short forms of the calls and events that the shipped layers take.

Each could be written by an application, with `call`, `start`, `signal` and `latest`, and works as
well with another layer that takes the same public events.
"""

from __future__ import annotations

import functools
from typing import Any

from layerkit import events
from layerkit.kernel import ChannelClosed, Message, MessageCall, SendError
from layerkit.kernel.notices import Undelivered
from layerkit.wire import payload as payloads
from layerkit.wire.codec import pack

from .channel import TIMEOUT, BaseChannel, answer
from .options import require
from .waiting import seconds


class FeatureChannel(BaseChannel):
    @property
    def view(self) -> events.View:
        """Who is in the group now."""
        self._require("view")
        latest = self.latest(events.NewView)
        return events.View() if latest is None else latest.view

    @property
    def peers(self) -> list[str]:
        """The nodes that this channel knows. Without views, that is only some of a large group."""
        if self._core.promises.reach == "group":
            return self._on_node(self._others)
        return self._on_node(lambda: list(self._app.joining.peers))

    def retract(self, key: str) -> Any:
        """Give up this node's retained value of `key`, if it has one. It takes no waiting."""
        self._require("retract")
        payloads.check_label("key", key)
        self._change_retained(events.Reserve(key, None), events.Retract(Message(key=key)))

    def retained(self, topic: str | None = None) -> list[Message]:
        """The retained values that hold now, on one topic or on any. This node's own are among
        them, and subscriptions do not filter them. It takes no waiting."""
        self._require("retained")
        if topic is not None:
            payloads.check_label("topic", topic)

        def read() -> list[Message]:
            self._core.signal(asked := events.ListRetained(topic))
            return [each for each in asked.found if self._intake.decode(each, None)]

        return self._on_node(read)

    async def _request(
        self, payload: Any, to: str, topic: str | None = None, *, timeout: float | None = TIMEOUT
    ) -> Any:
        """What the `on_request` of the node `to` returns for `payload`.

        Raises `RemoteError`; or `PeerLeft` or `TimeoutError`, after which the request may or may
        not have run.
        """
        self._require("request", events.Request)
        limit, core = seconds(timeout), self._core
        request = events.Request(core.prepare_message(payload, core.peer(to), topic, None))
        core.prepare_call(request, checks_message=False)
        return answer(await self._await_calls([request], limit))

    async def _gather(
        self, payload: Any, topic: str | None = None, *, timeout: float | None = TIMEOUT
    ) -> dict[str, Any]:
        """Make a request of every other member: each one's reply or error, by its address."""
        self._require("gather", events.Request)
        limit, message = seconds(timeout), self._core.prepare_message(payload, None, topic, None)
        peers = self._on_node(self._others)
        requests = [events.Request(message.copy_to(peer)) for peer in peers]
        for request in requests:
            self._core.prepare_call(request, checks_message=False)
        endings = await self._await_calls(requests, limit) if requests else []
        return {
            peer: value if error is None else error
            for peer, (value, error) in zip(peers, endings, strict=True)
        }

    async def _submit(
        self,
        payload: Any,
        topic: str | None = None,
        *,
        id: str | None = None,
        timeout: float | None = TIMEOUT,
    ) -> Any:
        """Send `payload` to all, and return what `on_message` returns for it here.

        After a `TimeoutError` the message may still be applied. On `durable` it is then safe to
        submit it again with the same `id`, from any member: that returns the first result.
        """
        self._require("submit", events.Submit)
        return await self._call(events.Submit(Message(payload, topic), id=id), timeout=timeout)

    async def _sync(self, timeout: float | None = TIMEOUT) -> None:
        """Wait until the state here reflects every command that any member had acknowledged before
        this call. A read of it is then linearizable."""
        self._require("sync", events.Sync)
        await self._call(events.Sync(), timeout=timeout)

    def _prepare_retained(
        self, payload: Any, to: str | None, topic: str | None, key: str | None
    ) -> functools.partial[None]:
        """Check the arguments of `send(retain=True)`. Returns the function that sends it."""
        self._require("retain")
        if key is None or to is not None:
            raise SendError("a retained value needs a `key`, and is for everyone: give no `to`")
        message = self._core.prepare_message(payload, None, topic, key)
        reserve = events.Reserve(key, len(pack(message.payload)) + len(topic or ""))
        return functools.partial(self._change_retained, reserve, events.Retain(message))

    def _change_retained(self, reserve: events.Reserve, change: MessageCall[None]) -> None:
        """Room is reserved at once, so that a lack of it is raised here. The change itself waits
        its turn among the sends."""

        def ended(value: None, error: BaseException | None) -> None:
            if error is not None and not isinstance(error, ChannelClosed):  # `close` counts those.
                self._app.ctx.notify(Undelivered(None, 1, 0, str(error)))

        def begin() -> None:
            self._core.signal(reserve)
            if reserve.size is not None or reserve.was_held:
                self._core.prepare_call(change, checks_message=False)
                self._app.calls.start(change, seconds(None), ended)

        self._on_node(begin)

    def _others(self) -> list[str]:
        has_views = "views" in self._core.properties
        known = self.view.members if has_views else self._app.joining.peers
        return [each for each in known if each != self.address]

    def _require(self, feature: str, call: type | None = None) -> None:
        """Name the layer that the stack lacks, unless some other layer takes the call."""
        if call is None or not self._core.takes(call):
            require(feature, self._core.properties)
