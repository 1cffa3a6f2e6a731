"""A wheel and a git URL each install into a clean environment, and work outside the checkout."""

import configparser
import shutil
import subprocess
import sys

import pytest

from layerkit.config.loading import shipped_stacks
from tests.support import ROOT, SOAK

EVERY_STACK = """
import importlib.resources, layerkit, sys
assert "site-packages" in layerkit.__file__
assert importlib.resources.files("layerkit").joinpath("py.typed").is_file()
for stack in sys.argv[1:]:
    two = {"settings": {"primary.expect": 2}} if stack == "replicated" else {}
    if stack == "durable":  # The second process shares the first one's directory.
        two = {"settings": {"raft.voters": 1}, "data": "data"}
    a = layerkit.open(stack, **two)
    with a, layerkit.open(stack + ".xml", join=a.address, **two) as b:
        b.subscribe()
        b.ready(30)
        a.send(stack)
        print(b.receive(30).payload)
"""


def test_setup_lists_every_package():
    (setup := configparser.ConfigParser()).read(ROOT / "setup.cfg")
    folders = [path.parent.relative_to(ROOT) for path in ROOT.glob("layerkit/**/__init__.py")]
    expected = ["layerkit.stacks", *(".".join(folder.parts) for folder in folders)]
    assert sorted(setup["options"]["packages"].split()) == sorted(expected)


@pytest.mark.timeout(600)
@pytest.mark.parametrize("form", ["wheel", "git"] if SOAK else ["wheel"])
def test_it_installs_and_runs(form, tmp_path):
    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done

    source = f"git+{ROOT.as_uri()}"
    if form == "wheel":
        ignored = shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__", "tests")
        shutil.copytree(ROOT, tmp_path / "source", ignore=ignored)
        run(sys.executable, "-m", "build", "--wheel", "--outdir", "dist", "source")
        (source,) = tmp_path.glob("dist/*.whl")
    run(sys.executable, "-m", "venv", "--without-pip", "clean")
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        "clean/bin/python",
        "install",
        "--no-compile",
        source,
    )
    stacks = shipped_stacks()
    assert run("clean/bin/python", "-c", EVERY_STACK, *stacks).stdout.split() == stacks
    assert "8 of 8 lots" in run("clean/bin/layerkit", "demo").stdout
    (tmp_path / "s.yaml").write_text("layers: [{secure: {secret: x}}, tcp]")
    refusal = subprocess.run(
        ["clean/bin/layerkit", "check", "s.yaml"], cwd=tmp_path, capture_output=True
    )
    assert b"layerkit[secure]" in refusal.stderr
    if form == "git":  # The manual's plug-in, installed as a user would.
        shutil.copytree(ROOT / "examples/signing", tmp_path / "signing")
        run(sys.executable, "-m", "pip", "--python", "clean/bin/python", "install", "./signing")
        (tmp_path / "s.yaml").write_text(f"[{{sign: {{key: '{'01' * 32}'}}}}, {{include: gossip}}]")
        assert "| sign " in run("clean/bin/layerkit", "check", "s.yaml").stdout
