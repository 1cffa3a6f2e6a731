"""Options that several commands take."""

from __future__ import annotations

from typing import Any

import click

from layerkit.config import tree
from layerkit.config.problems import Where


def pairs(ctx: click.Context, option: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    found: dict[str, str] = {}
    for each in given:
        key, equals, value = each.partition("=")
        if not equals or not key.strip():
            raise click.BadParameter(f"write it as {option.metavar}")
        if key.strip() in found:
            raise click.BadParameter(f"`{key.strip()}` is given twice")
        found[key.strip()] = value.strip()
    return found


def _settings(ctx: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Any:
    found = pairs(ctx, option, given)
    return {key: tree.from_text(text, Where(f"--set {key}")) for key, text in found.items()}


listen = click.option(
    "--listen",
    metavar="HOST:PORT",
    help="By default, a free port on loopback. Of HOST:7000-7009, the first that is free.",
)
advertise = click.option(
    "--advertise", metavar="HOST:PORT", help="Where peers reach this node, if elsewhere."
)
name = click.option("--name", help="The channel's name; it also picks one of a file's channels.")
join = click.option(
    "--join",
    metavar="CONTACT",
    multiple=True,
    help="A member's HOST:PORT, or where to find members: local:NAME, dir:PATH or HOST:7000-7009.",
)
settings = click.option(
    "--set",
    "settings",
    metavar="KEY=VALUE",
    multiple=True,
    callback=_settings,
    help="Override a setting, as in gossip.fanout=6.",
)
layers = click.option(
    "--layer",
    "layers",
    metavar="NAME=module:Class",
    multiple=True,
    callback=pairs,
    help="The class for a layer name in the file; also NAME=file.py:Class.",
)
