"""A sweep's folder: the journal from which it resumes, and the table that is made from it.

The journal, `runs.jsonl`, only grows. Each invocation begins with a line that has `format`,
`layerkit`, `settings` and `files`. Each run adds one with `variant`, `settings`, `seed`, and
`metrics` or `error`. Of two lines for one run the later counts. Readers skip unknown keys.
"""

from __future__ import annotations

import contextlib
import csv
import json
import logging
import os
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import attrs

from layerkit import __version__
from layerkit.kernel import ConfigError, LayerkitError

from ..redaction import Redactor
from ..results import Result
from .grid import key_of

FORMAT = 1

#: What a spreadsheet would take for a formula.
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@]")


@contextlib.contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Keep other sweeps out of the folder: one that begins cuts the journal to what it read."""
    with contextlib.ExitStack() as held:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if sys.platform != "win32":
                import fcntl

                held.callback(os.close, handle := os.open(folder, os.O_RDONLY))
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ConfigError(f"{folder}: another sweep is writing there") from None
        except OSError as error:
            if not folder.is_dir():  # Or else it is a file system that has no locks.
                raise _unusable(folder, error) from None
        yield


class Store:
    """The journal of one sweep: what has been run, and with what result. It is appended to after
    each run, so an interrupted sweep loses at most the runs under way."""

    def __init__(self, folder: Path, redactor: Redactor | None = None) -> None:
        #: Also applied to what is read, since the first release wrote secrets out.
        self._redactor = redactor or Redactor()
        self.folder, self._journal = folder, folder / "runs.jsonl"
        #: By `key_of`: each run, and what went wrong in it, if anything did.
        self.runs: dict[str, tuple[Result, str | None]] = {}
        self._sittings: list[dict[str, Any]] = []
        try:
            data = self._journal.read_bytes() if self._journal.exists() else b""
        except OSError as error:
            raise _unusable(folder, error) from None
        lines = data.splitlines(keepends=True)
        if lines and _is_cut_short(lines[-1]):
            lines.pop()  # Its run is not done, so it is run again.
        for number, line in enumerate(lines, 1):
            if line.strip():
                self._read(line, f"{self._journal}:{number}")
        #: The bytes of the journal that stay, and whether they end within a line.
        self._whole = sum(map(len, lines))
        self._unended = bool(lines) and not lines[-1].endswith(b"\n")

    def is_done(self, key: str) -> bool:
        return key in self.runs and self.runs[key][1] is None

    def check(self, settings: dict[str, Any], files: dict[str, str]) -> None:
        """Refuse to mix the results of different experiments."""
        if not any(map(self.is_done, self.runs)):
            self._sittings, self._whole, self._unended = [], 0, False
        for each in self._sittings:
            changed = [
                name for name in files if each["files"].get(name, files[name]) != files[name]
            ]
            changed += ["--set"] * (each["settings"] != self._redactor.data(settings))
            changed += ["the scenario"] * (not each["files"].keys() & files.keys())
            if changed:
                raise ConfigError(
                    f"{self.folder} holds results from before {changed[0]} changed: "
                    "give another --out, or delete that folder"
                )

    def begin(self, settings: dict[str, Any], files: dict[str, str]) -> None:
        for version in {each["layerkit"] for each in self._sittings} - {__version__}:
            logging.getLogger("layerkit").warning(
                "%s has runs of layerkit %s, whose figures may differ", self.folder, version
            )
        settings = self._redactor.data(settings)
        self._append(
            {"format": FORMAT, "layerkit": __version__, "settings": settings, "files": files}
        )

    def add(self, result: Result, error: str | None) -> None:
        line = attrs.asdict(result)
        if error is not None:
            del line["metrics"]
            line["error"] = error = self._redactor.text(error)
        self._append(line)
        self.runs[key_of(result)] = result, error

    def write_table(self, runs: Sequence[tuple[Result, str | None]]) -> None:
        keys = list(dict.fromkeys(key for run, _ in runs for key in run.settings))
        names = list(dict.fromkeys(name for run, _ in runs for name in run.metrics))
        rows: list[list[Any]] = [["variant", *keys, "seed", *names, "error"]]
        for run, error in runs:
            settings, figures = map(run.settings.get, keys), map(run.metrics.get, names)
            rows.append(
                [run.variant, *settings, run.seed, *figures, error and error.split("\n")[0]]
            )
        path = self.folder / "results.csv"
        try:
            with open(path, "w", encoding="utf-8", errors="replace", newline="") as file:
                csv.writer(file).writerows(map(_cell, row) for row in rows)
        except OSError as error:
            raise LayerkitError(f"{path}: cannot write the results: {error.strerror}") from None

    def _append(self, line: dict[str, Any]) -> None:
        try:
            with open(self._journal, "ab") as file:
                if "format" in line:
                    file.truncate(self._whole)
                    file.write(b"\n" * self._unended)
                file.write(json.dumps(line).encode() + b"\n")
        except OSError as error:
            raise LayerkitError(f"{self._journal}: cannot save: {error.strerror}") from None

    def _read(self, text: bytes, where: str) -> None:
        try:
            line = json.loads(text)
            version = line.get("format")
            if version is None:
                self._read_run(line)
            elif version <= FORMAT:
                sitting = {"files": dict(line["files"]), "layerkit": str(line["layerkit"])}
                self._sittings.append(sitting | {"settings": self._redactor.data(line["settings"])})
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
            raise ConfigError(f"{where}: this is not a line of a sweep's results") from None
        if version is not None and version > FORMAT:
            raise ConfigError(f"{where}: a later layerkit wrote these results, in format {version}")

    def _read_run(self, line: dict[str, Any]) -> None:
        error = self._redactor.text(str(line["error"])) if "error" in line else None
        metrics = line["metrics"] if error is None else {}
        numbers = all(isinstance(each, int | float | None) for each in metrics.values())
        if not (numbers and self._sittings):
            raise ValueError(line)
        settings = self._redactor.data(dict(line["settings"]))
        result = Result(line["variant"], settings, line["seed"], metrics)
        self.runs[key_of(result)] = result, error


def _unusable(folder: Path, error: OSError) -> ConfigError:
    return ConfigError(f"{folder}: cannot keep results there: {error.strerror}")


def _is_cut_short(line: bytes) -> bool:
    try:
        json.loads(line)
    except (ValueError, RecursionError):
        return line.startswith(b"{") and not line.endswith((b"\n", b"\r"))
    return False


def _cell(value: Any) -> Any:
    if isinstance(value, dict | list):
        return json.dumps(value)
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value
