"""`layerkit convert`: prints a stack file in its other form."""

from __future__ import annotations

import click

from layerkit.config import loading
from layerkit.config.formats import xml, yaml
from layerkit.config.problems import Problems


@click.command("convert")
@click.argument("file")
@click.option(
    "--to", "form", type=click.Choice(["yaml", "xml"], case_sensitive=False), required=True
)
def command(file: str, form: str) -> None:
    """Print FILE in the other form. Its layers need not exist, and comments are not kept."""
    problems = Problems()
    document = loading.load(file, problems)
    problems.check()
    text = yaml.write(document) if form == "yaml" else xml.write(document)
    click.echo(text.encode(), nl=False)
