"""`layerkit members`: who is in a group, as seen by a node that is not a member of it."""

from __future__ import annotations

import queue
import signal
import sys
from typing import Any

import click

import layerkit
from layerkit.events import View
from layerkit.kernel import ConfigError, LayerkitError

from . import lines, options

#: Views that may wait for a slow reader of the output. Past that, the channel's own queue fills.
MAX_WAITING = 64


@click.command("members")
@click.argument("stack", default="cluster")
@options.join
@click.option("--watch", is_flag=True, help="Go on, and print each join (+) and departure (-).")
@click.option("--json", "as_json", is_flag=True, help="A JSON line a view: members, joined, left.")
@click.option(
    "--timeout",
    type=click.FloatRange(0, 86400, min_open=True),
    default=10.0,
    metavar="SECONDS",
    help="How long to wait for a contact, unless watching; by default 10.",
)
@options.name
@options.listen
@options.advertise
@options.settings
@options.layers
def command(stack: str, watch: bool, as_json: bool, timeout: float, **opening: Any) -> None:
    """Print the live members of a group and their meta, without becoming one of them.

    STACK is the one that the members run, by default cluster. It must have the layer presence.
    """
    if not opening["join"]:
        raise click.UsageError("say where the members are, as in --join local:shop")
    views: queue.Queue[View] = queue.Queue(MAX_WAITING)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with _observe(stack, opening, views.put if watch else None) as channel:
            if not watch:
                _print_once(channel, timeout, as_json)
            while watch:
                view = views.get()
                if view.joined or view.left:
                    _print(lines.write_view(view) if as_json else lines.write_changes(view))
    except KeyboardInterrupt:
        sys.exit(0 if watch else 130)


def _observe(stack: str, opening: dict[str, Any], on_view: Any) -> layerkit.Channel:
    """The group's messages pass through this node too, and are thrown away."""
    opening["settings"] |= {"presence.observer": True}
    try:
        return layerkit.open(stack, on_message=lambda _: None, on_view=on_view, **opening)
    except ConfigError as error:
        if any("`presence`" in each for each in error.problems):
            raise ConfigError(f"{stack} has no `presence`, so it keeps no members") from None
        raise


def _print_once(channel: layerkit.Channel, timeout: float, as_json: bool) -> None:
    try:
        channel.ready(timeout)
    except TimeoutError:
        raise LayerkitError(f"no member answered within {timeout:g} s") from None
    members = dict(sorted(channel.view.members.items()))
    if not members:
        click.echo("there are no members", err=True)
    if as_json:
        _print(lines.write_view(View(members, joined=tuple(members))))
    elif members:
        _print(b"\n".join(lines.write_member(*each) for each in members.items()))


def _print(text: bytes) -> None:
    sys.stdout.buffer.write(text + b"\n")
    sys.stdout.buffer.flush()
