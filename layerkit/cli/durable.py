"""`layerkit durable`: an operator's commands for the stack `durable`."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

import layerkit
from layerkit import Call, LayerkitError, StoreError, events
from layerkit.layers.raft.directory import Maintenance, MarkAsBackup, Refound
from layerkit.layers.raft.membership import MAX_VOTERS
from layerkit.net import disk

from . import options

T = TypeVar("T")

_COUNT = click.IntRange(1, MAX_VOTERS)
_FOLDER = click.Path(file_okay=False, path_type=Path)


@click.group("durable")
def command() -> None:
    """List or change the voters of a durable group, back it up, or found it again."""


def _asks_the_leader(function: Callable[..., None]) -> Callable[..., None]:
    stack = click.option("--stack", default="durable", help="The members' stack, if another.")
    timeout = click.option(
        "--timeout",
        type=click.FloatRange(0, 86400, min_open=True),
        default=10.0,
        metavar="SECONDS",
        help="How long to wait for the leader's answer; by default 10.",
    )
    shared = (options.layers, options.settings, options.advertise, options.listen, options.name)
    for option in (*shared, timeout, stack, options.join):
        function = option(function)
    return function


def _ask(call: Call[T], stack: str, timeout: float, **opening: Any) -> T:
    """Make the call as an observer, which gets no entries and is in no view."""
    if not opening["join"]:
        raise click.UsageError("say where the members are, as in --join local:shop")
    opening["settings"] |= {"raft.observer": True}
    with (
        tempfile.TemporaryDirectory() as unused,
        layerkit.open(stack, data=unused, **opening) as channel,
    ):
        try:
            return channel.call(call, timeout=timeout)
        except TimeoutError:
            reached = ", ".join(channel.peers) or "no member"
            fate = call.if_abandoned and f"; {call.if_abandoned}"
            raise LayerkitError(
                f"no leader answered within {timeout:g} s (reached {reached}){fate}"
            ) from None


@command.command()
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@_asks_the_leader
def voters(as_json: bool, **opening: Any) -> None:
    """Print the term, the leader, and each replica's directory, role and lag in entries."""
    group = _ask(events.ListVoters(), **opening)
    if as_json:
        click.echo(json.dumps(group))
        return
    click.echo(
        f"group {group['group']}, term {group['term']}, committed through entry {group['commit']}, "
        f"voters wanted: {group['size']}"
    )
    click.echo(f"{'directory':14}{'role':9}{'lag':>7}  address")
    for each in group["replicas"]:
        address = each["address"] or "absent"
        address += " (leader)" * (address == group["leader"])
        lag = "-" if each["lag"] is None else each["lag"]
        click.echo(f"{each['directory'] or '-':14}{each['role']:9}{lag:>7}  {address}")


@command.command()
@click.argument("directory")
@_asks_the_leader
def remove(directory: str, **opening: Any) -> None:
    """Take the vote from the directory with this id, for good. A standby takes its place."""
    _ask(events.RemoveVoter(directory), **opening)
    click.echo(f"removed {directory}")


@command.command()
@click.argument("count", type=_COUNT)
@_asks_the_leader
def resize(count: int, **opening: Any) -> None:
    """Set how many directories should vote. Standbys fill vacancies; nobody is removed."""
    _ask(events.SetVoterCount(count), **opening)
    click.echo(f"voters wanted: {count}")


def _maintain(data: Path, call: Call[int]) -> int:
    with layerkit.open(["raft", "tcp"], layers={"raft": Maintenance}, data=data) as channel:
        return channel.call(call, timeout=None)


@command.command()
@click.argument("data", type=_FOLDER)
@click.argument("target", type=click.Path(path_type=Path))
def backup(data: Path, target: Path) -> None:
    """Copy the directory DATA, which may be in use, to the new directory TARGET.

    The copy is checked, and marked so that it cannot vote. Use `refound` to start from it.
    """
    if target.exists():
        raise LayerkitError(f"{target} exists already: name a new directory")
    try:
        with tempfile.TemporaryDirectory(prefix=".backup-", dir=target.absolute().parent) as work:
            disk.copy_database(data, copy := Path(work, "copy"))
            last_index = _maintain(copy, MarkAsBackup())
            copy.rename(target)
    except OSError as error:
        raise StoreError(f"cannot write {target}: {error.strerror}") from None
    click.echo(f"{target} has the log through entry {last_index}")


@command.command()
@click.argument("data", type=_FOLDER)
@click.option("--voters", type=_COUNT, help="How many should vote; by default, as many as before.")
@click.option("--yes", is_flag=True, help="Do not ask whether the old group is gone.")
def refound(data: Path, voters: int | None, yes: bool) -> None:
    """Make DATA, a backup or a last survivor, the first voter of a new group.

    What only the other directories held is lost. They cannot join the new group until they have
    been emptied.
    """
    if not (data / disk.DATABASE).exists():
        raise StoreError(f"data: {data} is no data directory: it has no {disk.DATABASE}")
    if not yes:
        click.confirm("Is the old group stopped for good?", abort=True, err=True)
    last_index = _maintain(data, Refound(voters))
    click.echo(f"{data} begins a new group, with the log through entry {last_index}")
