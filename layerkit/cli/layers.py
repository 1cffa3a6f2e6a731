"""`layerkit layers`: describes layers, and writes the manual's reference."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from pathlib import Path

import attrs
import click

from layerkit.api.app import App
from layerkit.compose import declarations
from layerkit.config import catalogue
from layerkit.config.values import parameters
from layerkit.kernel import ConfigError, Layer
from layerkit.kernel.layer import HeaderOn, handlers
from layerkit.kernel.routing import DOWN, UP

REFERENCE = """\
# Layer reference

Made from the classes by `layerkit layers --markdown`. Any parameter can be set in a stack file,
with `--set session.parameter=value`, or with `settings=`. One that is marked "live" can also be
[changed while it runs](embedding.md#changing-parameters).
"""


@click.command("layers")
@click.argument("name", required=False)
@click.option("--markdown", is_flag=True, help="Print the reference of every shipped layer.")
def command(name: str | None, markdown: bool) -> None:
    """List the layers, or describe NAME: its parameters, defaults and events.

    NAME may also be package.module:Class or file.py:Class.
    """
    if markdown:
        click.echo(REFERENCE, nl=False)
        for each in ["app", *sorted(catalogue.shipped())]:
            click.echo("\n".join(_markdown(each, _find(each))))
    elif name is not None:
        click.echo("\n".join(_text(name, _find(name))))
    else:
        names = sorted(catalogue.installed())
        for each in names:
            try:
                summary = _documentation(_find(each)).split("\n\n")[0].replace("\n", " ")
            except ConfigError as error:
                summary = str(error)
            click.echo(f"{each:{max(map(len, names))}}  {summary}")


def _find(name: str) -> type[Layer]:
    try:
        return App if name == "app" else catalogue.find_layer(name, Path(), {})
    except catalogue.NotFound as error:
        raise ConfigError(str(error)) from None


def _documentation(layer: type[Layer]) -> str:
    return inspect.cleandoc(layer.__doc__ or "")


def _parameters(layer: type[Layer]) -> list[tuple[str, str, str]]:
    return [
        (
            name,
            "(required)" if each.default is attrs.NOTHING else each.show(each.default),
            f"{each.help} (live)".lstrip() if each.live else each.help,
        )
        for name, each in parameters(layer).items()
    ]


def _declarations(layer: type[Layer]) -> Iterator[tuple[str, str]]:
    accepted = handlers(layer)
    listed = {
        "accepts going down": [kind.__name__ for way, kind in accepted if way == DOWN],
        "accepts going up": [kind.__name__ for way, kind in accepted if way == UP],
        "provides": [kind.__name__ for kind in layer.provides],
        "requires": [kind.__name__ for kind in layer.requires],
        "gives": layer.gives,
        "needs": layer.needs,
        "spoils": layer.spoils,
        "excludes": sorted(declarations.excludes(layer)),
        "hides": [
            f"{each.kind.__name__} (adds a header)" if isinstance(each, HeaderOn) else each.__name__
            for each in layer.hides or ()
        ],
    }
    return ((title, ", ".join(names)) for title, names in listed.items() if names)


def _text(name: str, layer: type[Layer]) -> Iterator[str]:
    yield f"{name}\n\n{_documentation(layer)}\n"
    if rows := _parameters(layer):
        widths = [max(len(row[column]) for row in rows) for column in (0, 1)]
        yield "parameters:"
        yield from (f"  {a:{widths[0]}}  {b:{widths[1]}}  {c}".rstrip() for a, b, c in rows)
    yield from (f"{title}: {names}" for title, names in _declarations(layer))


def _markdown(name: str, layer: type[Layer]) -> Iterator[str]:
    yield f"\n## {name}\n\n{_documentation(layer)}\n"
    if rows := _parameters(layer):
        yield "| parameter | default | meaning |\n|---|---|---|"
        yield from (f"| `{a}` | {b} | {c} |" for a, b, c in rows)
        yield ""
    yield from (f"- {title}: {names}" for title, names in _declarations(layer))
