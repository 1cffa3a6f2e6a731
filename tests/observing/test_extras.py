import subprocess
import sys

import pytest

PACKAGES = ["dask", "distributed", "jinja2", "matplotlib", "prometheus_client"]
SCENARIO = "duration: 1s\ngroups: {a: {stack: tcp}}"


def without_extras(folder, *arguments):
    (folder / "s.yaml").write_text(SCENARIO)
    hidden = f"import sys; sys.modules.update(dict.fromkeys({PACKAGES}))"
    command = [sys.executable, "-c", f"{hidden}; from layerkit.cli import main; main()", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, input="")


@pytest.mark.parametrize(
    ("extra", "command"),
    [
        ("report", "sim s.yaml --report r.html"),
        ("sweep", "sweep s.yaml --out out"),
        ("monitor", "run tcp --monitor 127.0.0.1:0"),
    ],
)
def test_a_command_names_its_missing_extra(extra, command, tmp_path):
    done = without_extras(tmp_path, *command.split())
    assert done.returncode == 2
    assert f"`layerkit[{extra}]`" in done.stderr and done.stderr.count("\n") == 1


@pytest.mark.parametrize("command", ["sim s.yaml", "sweep --help", "run tcp --exit"])
def test_the_rest_needs_none(command, tmp_path):
    done = without_extras(tmp_path, *command.split())
    assert done.returncode == 0, done.stderr
