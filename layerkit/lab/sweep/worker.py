"""One run, where a worker is. It gets a process and a folder of its own.

So a run that crashes or hangs costs only itself, a worker's threads run in parallel, and no
module of an earlier sweep is left over in a cluster that stays up.
"""

from __future__ import annotations

import json
import math
import os
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from pathlib import Path
from typing import Any

import layerkit
from layerkit.kernel import ConfigError
from layerkit.sim.collector import collect_rarely

from ..run import Run
from ..scenario import Case, ScenarioFile
from . import grid
from .bundle import Bundle, mirror

#: Characters that are kept of a failure's traceback or output.
MAX_ERROR = 4000

#: Set when the sweep in this process ends, so that it need not wait for the runs under way.
abandoned = threading.Event()


def perform(
    bundle: Bundle, order: dict[str, Any], version: str, timeout: float | None
) -> dict[str, Any]:
    """`{"metrics": ...}`, or `{"error": ...}`, whose first line says what went wrong."""
    if version != layerkit.__version__:
        return {"error": f"the worker has layerkit {layerkit.__version__}, not {version}"}
    with tempfile.TemporaryDirectory(prefix="layerkit-") as name:
        root = Path(name).resolve()
        bundle.unpack(copy := root / "files")
        roots = [str(mirror(copy, each)) for each in bundle.roots]
        order = _redirected(order | {"scenario": bundle.scenario}, bundle, copy)
        (root / "order").write_text(json.dumps(order | {"roots": roots}))
        with (
            open(root / "output", "w+b") as output,
            subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(root)],
                cwd=mirror(copy, bundle.folder),
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                start_new_session=True,  # Ctrl-C is for the sweep to handle.
            ) as process,
        ):
            started = time.monotonic()
            while (status := process.poll()) is None:
                if abandoned.wait(0.02) or time.monotonic() - started > (timeout or math.inf):
                    process.kill()
                    return {
                        "error": f"the run was stopped after {time.monotonic() - started:.0f} s"
                    }
            output.seek(max(output.seek(0, os.SEEK_END) - MAX_ERROR, 0))
            said = output.read().decode(errors="replace")
        if status or not (root / "outcome").exists():
            return {"error": f"the run's process ended with status {status}\n{said}".strip()}
        outcome: dict[str, Any] = json.loads((root / "outcome").read_text())
    if "error" in outcome:
        outcome["error"] = outcome["error"].replace(str(copy), "")
    return outcome


def _redirected(data: Any, bundle: Bundle, root: Path) -> Any:
    if isinstance(data, dict):
        return {key: _redirected(each, bundle, root) for key, each in data.items()}
    if isinstance(data, list):
        return [_redirected(each, bundle, root) for each in data]
    return bundle.redirect(root, data) if isinstance(data, str) else data


def _end_with_parent() -> None:
    os.read(0, 1)  # The parent never writes, so this returns when it is gone.
    os._exit(1)


def _main(root: Path) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    order = json.loads((root / "order").read_text())
    sys.path += ["", *order["roots"]]
    collect_rarely()
    outcome: dict[str, Any]
    try:
        point, settings = grid.unpacked(order["point"]), grid.unpacked(order["settings"])
        file = ScenarioFile(order["scenario"], settings, {k: [v] for k, v in point.items()})
        figures = Run(file.scenario(Case(order["variant"], point)), order["seed"]).execute()
        plain = {k: v if v is None or type(v) is int else float(v) for k, v in figures.items()}
        outcome = {"metrics": plain}
    except ConfigError as error:
        outcome = {"error": str(error)[:MAX_ERROR]}
    except Exception as error:
        summary = f"{type(error).__name__}: {error}"[:MAX_ERROR]
        outcome = {"error": f"{summary}\n{traceback.format_exc()[-MAX_ERROR:]}".strip()}
    (root / "outcome").write_text(json.dumps(outcome))


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
