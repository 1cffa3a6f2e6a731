"""Copies of `rpc` and `retain`, outside the package and under other names, pass the same tests."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.contracts import private_context_uses, private_imports
from tests.support import ROOT, SOAK

SHIPPED = ROOT / "layerkit/layers/cluster"
#: It puts the copies in the place of the shipped layers, and notes that they ran.
PLUGIN = """
from layerkit.config import catalogue
from my_calls import MyCalls
from my_values.layer import MyValues

shipped, copies, used = catalogue.find_layer, {"rpc": MyCalls, "retain": MyValues}, set()

def find_layer(name, *arguments):
    if isinstance(name, str) and name in copies:
        used.add(name)
        return copies[name]
    return shipped(name, *arguments)

catalogue.find_layer = find_layer

def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"copies used: {sorted(used)}")
"""


def test_the_copies_pass_the_tests_of_rpc_and_retain_behind_all_four_apis(tmp_path):
    shutil.copy(SHIPPED / "rpc.py", tmp_path / "my_calls.py")
    shutil.copytree(SHIPPED / "retain", tmp_path / "my_values", ignore=lambda *_: ["__pycache__"])
    for path in tmp_path.rglob("*.py"):
        text = path.read_text().replace("class Rpc(", "class MyCalls(")
        text = text.replace("class Retain(", "class MyValues(")
        path.write_text(re.sub(r'wire_name = "', 'wire_name = "my.', text))
    (tmp_path / "copies.py").write_text(PLUGIN)
    files = [f"tests/layers/cluster/test_{name}.py" for name in ("rpc", "retain")]
    command = [sys.executable, "-m", "pytest", "-q", "-p", "copies", "-p", "no:cacheprovider"]
    command += [] if SOAK else ["-k", "not converge and not livefeeds"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
    done = subprocess.run([*command, *files], cwd=ROOT, env=environment, capture_output=True)
    assert done.returncode == 0, done.stdout.decode()
    assert b"copies used: ['retain', 'rpc']" in done.stdout


@pytest.mark.parametrize("example", ["textbook", "unix_socket"])
def test_the_examples_use_only_public_names(example):
    sources = [e for e in (ROOT / "examples" / example).glob("*.py") if "test_" not in e.name]
    assert sources
    for text in (each.read_text() for each in sources):
        assert [*private_imports(text), *private_context_uses(text)] == []


@pytest.mark.parametrize(
    "line",
    [
        *("from layerkit.kernel import Layer", "import layerkit.wire", "from ..common import x"),
        *("from layerkit.toolkit import timers", "self._ctx.bound.name", "ctx._node"),
    ],
)
def test_the_contracts_catch_a_private_name(line):
    assert len([*private_imports(line), *private_context_uses(line)]) == 1
