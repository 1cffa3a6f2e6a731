"""`layerkit check`: validates and draws a stack file."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import click

from layerkit.api import node
from layerkit.compose import declarations
from layerkit.compose.promises import Promises
from layerkit.config import loading, model
from layerkit.config.plan import ChannelPlan
from layerkit.config.problems import Problems
from layerkit.config.values import shown
from layerkit.kernel import ConfigError, Event, LayerkitError, Sendable
from layerkit.kernel.bound_channel import Session
from layerkit.kernel.layer import handler_name
from layerkit.kernel.routing import DOWN, UP

from . import options


@click.command("check")
@click.argument("file")
@options.settings
@options.layers
@click.option(
    "--try",
    "run",
    is_flag=True,
    help="Also run each channel on simulated nodes, to test its promises.",
)
def command(file: str, settings: dict[str, Any], layers: dict[str, str], run: bool) -> None:
    """Validate FILE, and show each channel's sessions, promises and event routes.

    With --try, the exit status is 1 if a promise is broken.
    """
    problems = Problems()
    document = loading.load(file, problems)
    running = [each for each in document.channels if each.initialized]
    used = {each.stack for each in document.channels}
    idle = [each for each in document.channels if not each.initialized]
    idle += [model.ChannelSpec(name, name) for name in document.stacks if name not in used]
    plans = node.plan(document, running, {"settings": settings, "layers": layers}, problems)
    given: node.StackOptions = {"settings": None if running else settings, "layers": layers}
    others = [plan for each in idle for plan in node.plan(document, [each], given, problems)]
    for warning in problems.warnings:
        click.echo(warning, err=True)
    problems.check()
    for plan in plans:
        click.echo("\n".join(_draw(plan, f"channel {plan.name}", plans)))
    for plan in others:
        click.echo("\n".join(_draw(plan, f"{plan.name} (not opened at the start)", [])))
    kept = [_try(file, plan, settings, layers) for plan in (*plans, *others) if run]
    if not all(kept):
        raise LayerkitError(f"{file}: a promise was broken")
    click.echo(f"{file}: ok", err=True)


def _try(file: str, plan: ChannelPlan, settings: dict[str, Any], layers: dict[str, str]) -> bool:
    from layerkit.testing.composition import try_stack

    names = {session.name for session in plan.sessions}
    own = {key: value for key, value in settings.items() if key.rpartition(".")[0] in names}
    verdict = try_stack(file, name=plan.name, settings=own, layers=layers)
    if verdict.refused is not None:
        raise ConfigError(f"{plan.name} cannot be tried: {verdict.refused}")
    click.echo(f"{plan.name}, tried on simulated nodes")
    for name in verdict.promises:
        outcome = f"BROKEN: {verdict.broken[name]}" if name in verdict.broken else "kept"
        click.echo(f"  {name:10}  {outcome}")
    return bool(verdict)


def _draw(plan: ChannelPlan, title: str, neighbours: list[ChannelPlan]) -> Iterator[str]:
    yield title
    width = max(len(session.name) for session in plan.sessions)
    border = f"  +{'-' * (width + 2)}+"
    yield border
    for session in plan.sessions:
        sharers = [
            each.name for each in neighbours if each is not plan and session in each.sessions
        ]
        yield f"  | {session.name:{width}} | {_describe(session, sharers)}".rstrip()
    yield border
    if plan.moves:
        yield "  moved:"
    for name in (session.name for session in plan.sessions if session.name in plan.moves):
        move = plan.moves[name]
        yield f"    {name}  is listed above `{move.passed[0]}`, but {move}"
    yield f"  links: {', '.join(sorted(declarations.properties(plan.stack))) or 'none'}"
    yield "  promises:"
    yield from (f"    {name:10}  {text}" for name, text in Promises.of(plan.stack).lines())
    yield "  routes:"
    kinds = {k for each in plan.sessions for k in declarations.declared_events(type(each.layer))}
    kinds -= {Event, Sendable}
    width = max(len(kind.__name__) for kind in kinds)
    for kind in sorted(kinds, key=lambda kind: kind.__name__):
        for word, direction, order in (("down", DOWN, 1), ("up", UP, -1)):
            hops = [s.name for s in plan.sessions if handler_name(type(s.layer), kind, direction)]
            if hops:
                yield f"    {kind.__name__:{width}}  {word:4}  {' > '.join(hops[::order])}"
    yield ""


def _describe(session: Session, sharers: list[str]) -> str:
    settings = shown(type(session.layer), session.arguments)
    notes = [f"{name}={value}" for name, value in settings.items()]
    if isinstance(session.share, tuple):
        scope = " ".join(session.share[:-1])
        notes.append(f"[{scope}, shared with {', '.join(sharers)}]" if sharers else f"[{scope}]")
    return " ".join(notes)
