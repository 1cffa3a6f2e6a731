"""Mistakes, each with its place, gathered so that all of them are reported at once."""

from __future__ import annotations

from pathlib import Path

import attrs

from layerkit.kernel import ConfigError

#: Mistakes that are listed; the rest are counted.
MAX_LISTED = 200


@attrs.frozen
class Where:
    """A line of a file, or with no line an argument."""

    source: str
    line: int = 0

    @property
    def folder(self) -> Path:
        """What a path that is written here is relative to."""
        return Path(self.source).parent if self.line else Path()

    def __str__(self) -> str:
        return f"{self.source}:{self.line}" if self.line else self.source


NOWHERE = Where("stack")


class Problems:
    def __init__(self) -> None:
        self.errors: dict[tuple[Where, str], None] = {}
        self.warnings: dict[str, None] = {}
        #: The names of the secret parameters that were read, and the texts that they were given.
        self.secret_names: set[str] = set()
        self.secrets: set[str] = set()

    def error(self, where: Where, text: str) -> None:
        self.errors[where, text] = None

    def warn(self, where: Where, text: str) -> None:
        self.warnings[f"{where}: warning: {text}"] = None

    def check(self) -> None:
        """Raise `ConfigError` if there are any errors."""
        if self.errors:
            ordered = sorted(self.errors, key=lambda each: (each[0].source, each[0].line))
            lines = [f"{where}: {text}" for where, text in ordered[:MAX_LISTED]]
            if len(ordered) > MAX_LISTED:
                lines.append(f"... and {len(ordered) - MAX_LISTED} more")
            raise ConfigError(*lines)
