"""The `layerkit` command. Each subcommand is a module, imported only when it is used."""

from __future__ import annotations

import importlib
import logging
import os
import sys
from typing import Any

import click

from layerkit import __version__
from layerkit.filters import FilterError
from layerkit.kernel import ConfigError, LayerkitError, SendError

#: `--help` lists these without importing them.
COMMANDS = {
    "demo": "Watch an auction feed run between local processes.",
    "run": "Send the lines of stdin through a stack, and print what arrives.",
    "members": "Print the live members of a cluster, without becoming one.",
    "reset": "Let the survivors of a replicated group go on without their majority.",
    "durable": "List or change the voters of a durable group, back it up, or found it again.",
    "check": "Validate a stack file, and draw its channels.",
    "convert": "Print a stack file as YAML or as Appia's XML.",
    "layers": "List the layers, or describe one.",
    "sim": "Run a scenario file in the simulator.",
    "sweep": "Run a grid of settings and seeds, on this machine or a Dask cluster.",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        if name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"{__name__}.{name}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except LayerkitError as error:
            click.echo(str(error), err=True)
            ctx.exit(2 if isinstance(error, ConfigError | FilterError | SendError) else 1)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(1)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="layerkit")
@click.option("-v", "--verbose", count=True, help="Log more; twice, also from simulated nodes.")
def main(verbose: int) -> None:
    """Compose network protocols from small layers."""
    logging.basicConfig(format="%(message)s")
    logging.getLogger("layerkit").setLevel(logging.DEBUG if verbose else logging.INFO)
    logging.getLogger("layerkit.sim").propagate = verbose > 1
    if "" not in sys.path:
        sys.path.append("")  # For `package.module:Class` in the working folder.
