"""`layerkit run`: a node that sends stdin and prints what arrives."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import click

import layerkit
from layerkit import filters
from layerkit.frontends.blocking import Channel
from layerkit.kernel import ChannelClosed, LayerkitError
from layerkit.kernel.events import new_message

from . import lines, options

#: Seconds for which the last messages are flushed at the end of input, and after a signal.
FLUSH, QUICK_FLUSH = 20.0, 2.0


def _meta(ctx: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Any:
    if len(given) != 1 or not given[0].lstrip().startswith("{"):
        return options.pairs(ctx, option, given) or None
    try:
        return lines.load(os.fsencode(given[0]))
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


@click.command("run")
@click.argument("stack")
@options.listen
@options.advertise
@options.join
@options.name
@click.option("--monitor", metavar="HOST:PORT", help="Serve a live page about this node there.")
@click.option(
    "--monitor-host",
    "monitor_hosts",
    metavar="NAME",
    multiple=True,
    help="One more name by which the monitor may be asked for.",
)
@click.option("--data", metavar="PATH", help="The directory in which the layers keep state.")
@options.settings
@options.layers
@click.option(
    "--wait", type=click.IntRange(0), default=0, help="Read stdin once N peers are known."
)
@click.option("--count", type=click.IntRange(1), help="End after N deliveries.")
@click.option("--exit", "at_end", is_flag=True, help="Flush and end at the end of input.")
@click.option("--json", "as_json", is_flag=True, help="JSON lines: payload, topic, key, source.")
@click.option("--to", metavar="HOST:PORT", help="Send to this peer only.")
@click.option("--topic", help="Send on this topic, and receive only it.")
@click.option("--where", metavar="EXPR", help="Receive only what matches, as in 'price < 100'.")
@click.option(
    "--meta",
    metavar="KEY=VALUE",
    multiple=True,
    callback=_meta,
    help="What other members see of this one: pairs of text, or one JSON object.",
)
@click.option("--views", is_flag=True, help="Print each join (+) and departure (-) on stderr.")
@click.option("--retain", metavar="KEY", help="Keep the last line, as this key, for latecomers.")
@click.option(
    "--request",
    is_flag=True,
    help="Ask each line of every other member, or of --to, and print the replies.",
)
def command(
    stack: str,
    wait: int,
    count: int | None,
    at_end: bool,
    as_json: bool,
    to: str | None,
    topic: str | None,
    where: str | None,
    views: bool,
    retain: str | None,
    request: bool,
    **opening: Any,
) -> None:
    """Send each line of stdin through STACK, and print each payload that arrives.

    STACK is a shipped name or a file. With both --count and --exit, it ends when both are done.
    """
    filters.subscription(topic, where)
    if request and retain is not None:
        raise click.UsageError("a request cannot be retained")
    defaults = {"to": to, "topic": topic} | ({"key": retain, "retain": True} if retain else {})
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        # From a thread, since the handler may interrupt this one while it holds the event's lock.
        signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
    with layerkit.open(stack, on_view=_print_changes if views else None, **opening) as channel:
        channel.subscribe(topic, where)
        if request or retain:
            channel._require("request" if request else "retain")
        if to is not None and not request:
            channel._core.prepare(None, to, topic, None)
        if channel.monitor_url is not None:
            click.echo(f"monitor at {channel.monitor_url}", err=True)
        click.echo(f"listening on {channel.address}", err=True)
        pipe = _Pipe(channel, as_json, stop, goals=at_end + (count is not None))
        pipe.spawn(lambda: pipe.send_input(wait, defaults, request), at_end)
        printer = pipe.spawn(lambda: pipe.print_output(count), count is not None)
        stop.wait()
        left = channel.close(FLUSH if pipe.finished else QUICK_FLUSH)
        printer.join(None if pipe.finished else QUICK_FLUSH)
    if left and pipe.sent:
        click.echo(f"{left} messages were not delivered before closing", err=True)
    sys.stderr.flush()
    status = pipe.status or int(bool(left and pipe.sent and at_end and pipe.finished))
    if printer.is_alive():
        os._exit(status)  # It is stuck writing, and holds the lock that exiting would need.
    sys.exit(status)


def _print_changes(view: layerkit.View) -> None:
    if view.joined or view.left:
        click.echo(lines.write_changes(view), err=True)


class _Pipe:
    def __init__(self, channel: Channel, as_json: bool, stop: threading.Event, goals: int) -> None:
        self._channel, self._as_json, self._stop, self._goals = channel, as_json, stop, goals
        self._lock = threading.Lock()
        self.finished = False
        self.status = self.sent = 0

    def spawn(self, work: Callable[[], None], is_goal: bool) -> threading.Thread:
        def run() -> None:
            try:
                work()
            except ChannelClosed:
                self._stop.set()
            except BrokenPipeError:
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                self._stop.set()
            except (LayerkitError, OSError) as error:
                click.echo(str(error), err=True)
                self.status = 1
                self._stop.set()
            else:
                with self._lock:
                    self._goals -= is_goal
                    if is_goal and not self._goals:
                        self.finished = True
                        self._stop.set()

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        return thread

    def send_input(self, wait: int, defaults: dict[str, Any], as_requests: bool) -> None:
        while len(self._channel.peers) < wait:
            if self._stop.wait(0.02):
                return
        read = lines.read_json if self._as_json else lines.read_text
        # JSON may take six characters for a byte.
        limit = self._channel._core.limit * (6 if self._as_json else 1) + 4096
        for number, line in enumerate(_input(limit), 1):
            try:
                if line is None:
                    raise ValueError("the line is too long for this stack")
                if self._as_json and not line.strip():
                    continue
                fields = defaults | read(line)
                if "retract" in fields:
                    self._channel.retract(fields["retract"])
                elif as_requests:
                    self._request(number, fields)
                else:
                    self._channel.send(**fields)
                    self.sent += 1
            except ValueError as error:
                click.echo(f"stdin:{number}: {error}", err=True)
                self.status = 2

    def _request(self, number: int, fields: dict[str, Any]) -> None:
        """Print each reply as if it were a message, and each failure on stderr."""
        channel, to, topic = self._channel, fields["to"], fields["topic"]
        if fields.get("key") is not None or fields.get("retain"):
            raise ValueError("a request has no `key`, and cannot be retained")
        if to is None:
            channel.ready()
            replies = channel.gather(fields["payload"], topic)
        else:
            try:
                replies = {to: channel.request(fields["payload"], to, topic)}
            except (layerkit.RemoteError, layerkit.PeerLeft, TimeoutError) as error:
                replies = {to: error}
        if not replies:
            self._failed(number, "there is no other member to ask")
        write = lines.write_json if self._as_json else lines.write_text
        for source, reply in sorted(replies.items()):
            if isinstance(reply, Exception):
                self._failed(number, str(reply))
            else:
                sys.stdout.buffer.write(
                    write(new_message(reply, None, topic, None, source)) + b"\n"
                )
        sys.stdout.buffer.flush()

    def _failed(self, number: int, reason: str) -> None:
        click.echo(f"stdin:{number}: {reason}", err=True)
        self.status = self.status or 1

    def print_output(self, count: int | None) -> None:
        write, out = lines.write_json if self._as_json else lines.write_text, sys.stdout.buffer
        printed = 0
        try:
            while printed != count:
                try:
                    message = self._channel.receive(timeout=0)
                except TimeoutError:
                    out.flush()
                    message = self._channel.receive()
                out.write(write(message) + b"\n")
                printed += 1
        finally:
            out.flush()


def _input(limit: int) -> Iterator[bytes | None]:
    """The lines of stdin, with None for one of more than `limit` bytes."""
    # Not sys.stdin, whose lock a thread must not hold as the interpreter exits.
    with contextlib.suppress(OSError), open(0, "rb", closefd=False) as source:
        while line := source.readline(limit):
            if len(line) < limit or line.endswith(b"\n"):
                yield line.removesuffix(b"\n")
                continue
            while line and not line.endswith(b"\n"):
                line = source.readline(limit)
            yield None
