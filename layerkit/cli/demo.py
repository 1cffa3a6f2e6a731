"""`layerkit demo`: an auction feed between local processes."""

from __future__ import annotations

import itertools
import multiprocessing
import random
import signal
import time
from multiprocessing.connection import Connection
from typing import Any

import click

import layerkit

LOTS, UPDATES, RATE = 8, 4000, 1000
#: Seconds that each bidder takes over an update.
BIDDERS = {"fast-1": 0.0, "fast-2": 0.0, "fast-3": 0.0, "slow": 0.02}
#: Seconds after which a process gives up on the others.
PATIENCE = 30.0


@click.command("demo")
def command() -> None:
    """Run an auction feed between five local processes, one of them slow."""
    spawn = multiprocessing.get_context("spawn")
    processes: list[Any] = []
    reports = {}
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with layerkit.open("gossip") as auctioneer:
            click.echo(f"auctioneer on {auctioneer.address}, with the `gossip` stack", err=True)
            for name, delay in BIDDERS.items():
                reports[name], theirs = spawn.Pipe(duplex=False)
                processes.append(
                    spawn.Process(target=_bid, args=(auctioneer.address, delay, theirs))
                )
                processes[-1].start()
                theirs.close()
            for (name, delay), process in zip(BIDDERS.items(), processes, strict=True):
                backpressure = f", taking {1000 * delay:g} ms over each update" if delay else ""
                address = _report(reports[name])
                click.echo(
                    f"bidder {name} joined from {address} (pid {process.pid}){backpressure}",
                    err=True,
                )
            click.echo(f"sending {UPDATES} prices for {LOTS} lots, {RATE} a second", err=True)
            final = _sell(auctioneer)
            outcomes = {name: _report(pipe) for name, pipe in reports.items()}
    finally:
        for process in processes:
            process.terminate()
            process.join()
    _conclude(outcomes, final)


def _sell(channel: layerkit.Channel) -> dict[str, int]:
    prices = {f"lot-{n}": 100 for n in range(1, LOTS + 1)}
    start = time.monotonic()
    for number, lot in zip(range(UPDATES), itertools.cycle(prices)):
        time.sleep(max(start + number / RATE - time.monotonic(), 0))
        prices[lot] += random.randint(1, 9)
        channel.send({"price": prices[lot], "final": number >= UPDATES - LOTS}, key=lot)
    return prices


def _bid(contact: str, delay: float, report: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # A small inbox is what lets a slow reader skip ahead, rather than fall ever further behind.
    settings = {"app.inbox": 4 * LOTS} if delay else {}
    with layerkit.open("gossip", join=contact, settings=settings) as channel:
        channel.ready(PATIENCE)
        report.send(channel.address)
        prices, sold, received = {}, 0, 0
        while sold < LOTS:
            message = channel.receive(PATIENCE)
            prices[message.key] = message.payload["price"]
            sold += message.payload["final"]
            received += 1
            time.sleep(delay)
    report.send((received, prices))


def _report(pipe: Connection) -> Any:
    try:
        if pipe.poll(PATIENCE):
            return pipe.recv()
    except EOFError:
        pass
    raise layerkit.LayerkitError("a bidder's process failed or did not answer")


def _conclude(outcomes: dict[str, tuple[int, dict[str, int]]], final: dict[str, int]) -> None:
    click.echo(f"\n{'bidder':8}{'received':>10}{'skipped':>10}   ended on the last price of")
    sound = True
    for name, (received, prices) in outcomes.items():
        right = sum(prices.get(lot) == price for lot, price in final.items())
        click.echo(f"{name:8}{received:>10}{UPDATES - received:>10}   {right} of {LOTS} lots")
        sound &= right == LOTS and (received == UPDATES) != bool(BIDDERS[name])
    if not sound:
        raise layerkit.LayerkitError("that is not what should happen: is the machine overloaded?")
    click.echo(
        "\nThe fast bidders got every update. The slow one skipped stale prices,\n"
        "held nobody up, and still ended on the last price of every lot."
    )
