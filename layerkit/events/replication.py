"""The calls between the application and the layers that keep replicas equal."""

from __future__ import annotations

from typing import Any

import attrs

from layerkit.kernel import Call, Event, MessageCall
from layerkit.kernel.errors import PayloadError

#: The characters of a command's `id`.
MAX_ID = 255


@attrs.define
class Submit(MessageCall[Any]):
    """Down, from `submit`: send `message` to all, and answer with what `on_message` returns for
    it on this node. Of the commands that have the same `id`, only the first is applied."""

    if_abandoned = "the message may still be applied"
    needs_callbacks = True

    id: str | None = attrs.field(default=None, kw_only=True)

    @id.validator
    def _check_id(self, _: object, id: object) -> None:
        if id is not None and not (type(id) is str and 0 < len(id) <= MAX_ID and id.isprintable()):
            raise PayloadError(f"an `id` is 1 to {MAX_ID} printable characters, not {id!r:.80}")


@attrs.define
class Sync(Call[None]):
    """Down, from `sync`: answer once `on_message` has had every command that any member had
    acknowledged before this call."""

    needs_callbacks = True


@attrs.define
class TakeSnapshot(Call[Any]):
    """Up: answer with the state after all that has been delivered so far. `state.snapshot` does."""


@attrs.define
class Restore(Call[Any]):
    """Up: replace the state with `snapshot` before handling anything later, as `state.restore`
    does."""

    snapshot: Any


@attrs.define
class Reset(Event):
    """Down: a majority is lost for good, so let this node's view be primary, from the best state
    in it. Messages that only the lost members held are gone. In a primary it does nothing."""


@attrs.define
class ListVoters(Call[dict[str, Any]]):
    """Down, on `durable`: ask the leader how the group stands. The answer has `group`, `term`,
    `leader`, `commit`, `size` and `replicas`. Each replica has `address`, `directory`, `role`, and
    `lag` in entries."""


@attrs.define
class RemoveVoter(Call[None]):
    """Down: take the vote from a directory for good. A standby then fills the vacancy. It fails
    with `Rejected` if the voters that remain would have no working majority."""

    if_abandoned = "the voter may still be removed"

    directory: str


@attrs.define
class SetVoterCount(Call[None]):
    """Down: set how many directories should vote. A higher count makes vacancies, which standbys
    fill. A lower one removes nobody, but leaves the place of a removed voter empty."""

    if_abandoned = "the count may still change"

    count: int
