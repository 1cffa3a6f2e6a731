"""`layerkit convert`: prints a stack file in its other form."""

from __future__ import annotations

import os
from pathlib import Path

import attrs
import click

from layerkit.config import loading
from layerkit.config.formats import xml, yaml
from layerkit.config.model import SessionSpec
from layerkit.config.problems import Problems


@click.command("convert")
@click.argument("file")
@click.option(
    "--to", "form", type=click.Choice(["yaml", "xml"], case_sensitive=False), required=True
)
def command(file: str, form: str) -> None:
    """Print FILE in the other form. Its layers need not exist, comments are not kept, and
    includes are expanded."""
    problems = Problems()
    document = loading.load(file, problems)
    problems.check()
    home = Path(document.source).parent
    stacks = {
        name: attrs.evolve(stack, sessions=[_seen_from(home, each) for each in stack.sessions])
        for name, stack in document.stacks.items()
    }
    document = attrs.evolve(document, stacks=stacks)
    text = yaml.write(document) if form == "yaml" else xml.write(document)
    click.echo(text.encode(), nl=False)


def _seen_from(folder: Path, session: SessionSpec) -> SessionSpec:
    """An included file names `file.py:Class` relative to its own folder."""
    file, _, name = str(session.layer).rpartition(":")
    if not file.endswith(".py") or session.where.folder == folder:
        return session
    moved = os.path.relpath(session.where.folder / file, folder)
    return attrs.evolve(session, layer=f"{moved}:{name}")
