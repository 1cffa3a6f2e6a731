"""`layerkit reset`: lets the survivors of a group go on after its majority is lost for good."""

from __future__ import annotations

import time
from typing import Any

import click

import layerkit
from layerkit.kernel import ConfigError, LayerkitError
from layerkit.layers.group.primary.operator import Inquire, Operator, OrderReset
from layerkit.layers.group.primary.wire import Status

from . import options

#: Seconds between inquiries, and for which slower members are awaited once one has answered.
POLL, LINGER = 0.1, 1.0


@click.command("reset")
@click.argument("stack", default="replicated")
@options.join
@click.option("--yes", is_flag=True, help="Do not ask whether the missing members are gone.")
@click.option(
    "--timeout",
    type=click.FloatRange(0, 86400, min_open=True),
    default=10.0,
    metavar="SECONDS",
    help="How long to wait for an answer, and then for the new primary; by default 10.",
)
@options.name
@options.listen
@options.advertise
@options.settings
@options.layers
def command(stack: str, yes: bool, timeout: float, **opening: Any) -> None:
    """Make the survivors of a group its primary, after a majority has crashed.

    Messages that only the lost members held are gone. STACK is the one that the members run, by
    default replicated. It must have the layer primary.
    """
    if not opening["join"]:
        raise click.UsageError("say where the members are, as in --join local:shop")
    opening["layers"] |= {"primary": Operator}
    with layerkit.open(stack, **opening) as channel:
        survivors = _survey(channel, stack, timeout)
        for name, each in survivors.items():
            held = "no state" if each.position is None else f"{each.position} messages applied"
            click.echo(f"{name}: {held}", err=True)
        chosen = _choose(survivors)
        if not yes:
            click.echo(f"there is no primary: {survivors[chosen].obstacle}", err=True)
            click.confirm("Are the missing members gone for good?", abort=True, err=True)
            if set(now := _survey(channel, stack, timeout)) != set(survivors):
                raise LayerkitError("the members have changed meanwhile, so nothing was reset")
            chosen = _choose(now)
        channel.signal(OrderReset(chosen))
        status = _await_primary(channel, chosen, timeout)
    click.echo(f"epoch {status.epoch}: {' '.join(status.members)}")


def _survey(channel: layerkit.Channel, stack: str, timeout: float) -> dict[str, Status]:
    """The status of every contact that answers, and of the members of their views."""
    found: dict[str, Status] = {}
    deadline = time.monotonic() + timeout
    while time.monotonic() < deadline:
        named = tuple({name for each in list(found.values()) for name in each.members})
        try:
            channel.signal(Inquire(lambda each: found.update({each.source or "": each}), named))
        except ConfigError:
            raise ConfigError(f"{stack} has no `primary`, so there is nothing to reset") from None
        time.sleep(POLL)
        if found:
            deadline = min(deadline, time.monotonic() + LINGER)
    if not found:
        raise LayerkitError(f"no member answered within {timeout:g} s")
    return dict(sorted(found.copy().items()))


def _choose(survivors: dict[str, Status]) -> str:
    """The member to reset. Raises if that is not needed, or would leave a survivor out."""
    for name, each in survivors.items():
        if each.is_primary:
            raise LayerkitError(f"{name} is in a primary, so nothing was reset")
    views = sorted({" ".join(sorted(each.members)) for each in survivors.values()})
    if len(views) > 1:
        raise LayerkitError(
            f"the survivors are in different views ({'; '.join(views)}), so nothing was reset: "
            "let them reach each other, or stop those that should not go on"
        )
    return min(survivors)


def _await_primary(channel: layerkit.Channel, member: str, timeout: float) -> Status:
    primaries: list[Status] = []
    deadline = time.monotonic() + timeout

    def note(status: Status) -> None:
        if status.is_primary:
            primaries.append(status)

    while not primaries:
        if time.monotonic() >= deadline:
            raise LayerkitError(
                f"{member} was told to reset, but has no primary after {timeout:g} s"
            )
        channel.signal(Inquire(note, (member,)))
        time.sleep(POLL)
    return primaries[0]
