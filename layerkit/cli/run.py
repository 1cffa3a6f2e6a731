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
from layerkit.frontends.blocking import Channel
from layerkit.kernel import ChannelClosed, LayerkitError
from layerkit.layers.common import filters

from . import lines, options

#: Seconds for which the last messages are flushed at the end of input, and after a signal.
FLUSH, QUICK_FLUSH = 20.0, 2.0


@click.command("run")
@click.argument("stack")
@options.listen
@click.option("--advertise", metavar="HOST:PORT", help="Where peers reach this node, if elsewhere.")
@options.join
@click.option("--name", help="The channel's name; it also picks one of a file's channels.")
@click.option("--monitor", metavar="HOST:PORT", help="Serve a live page about this node there.")
@click.option(
    "--monitor-host",
    "monitor_hosts",
    metavar="NAME",
    multiple=True,
    help="One more name by which the monitor may be asked for.",
)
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
def command(
    stack: str,
    wait: int,
    count: int | None,
    at_end: bool,
    as_json: bool,
    to: str | None,
    topic: str | None,
    where: str | None,
    **opening: Any,
) -> None:
    """Send each line of stdin through STACK, and print each payload that arrives.

    STACK is a shipped name or a file. With both --count and --exit, it ends when both are done.
    """
    filters.subscription(topic, where)
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        # From a thread, since the handler may interrupt this one while it holds the event's lock.
        signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
    with layerkit.open(stack, **opening) as channel:
        channel.subscribe(topic, where)
        if to is not None:
            channel._core.prepare(None, to, topic, None)
        if channel.monitor_url is not None:
            click.echo(f"monitor at {channel.monitor_url}", err=True)
        click.echo(f"listening on {channel.address}", err=True)
        pipe = _Pipe(channel, as_json, stop, goals=at_end + (count is not None))
        pipe.spawn(lambda: pipe.send_input(wait, {"to": to, "topic": topic}), at_end)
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

    def send_input(self, wait: int, defaults: dict[str, Any]) -> None:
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
                if line.strip() or not self._as_json:
                    self._channel.send(**defaults | read(line))
                    self.sent += 1
            except ValueError as error:
                click.echo(f"stdin:{number}: {error}", err=True)
                self.status = 2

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
