"""The blocking API where threads are greenlets."""

import subprocess
import sys
import types
from pathlib import Path

import pytest

import layerkit
from tests.support import ROOT


@pytest.mark.parametrize("patched", ["early", "late"])
def test_the_blocking_api_works_under_gevent(patched):
    programs = Path(__file__).with_name("gevent_programs.py")
    with layerkit.open("tcp") as listener:
        command = [sys.executable, "-W", "ignore", programs, listener.address, patched]
        done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=90)
        assert (done.returncode, done.stderr) == (0, "")
        assert listener.receive(10).payload == "last words"


def test_eventlets_threads_are_refused(monkeypatch):
    patcher = types.SimpleNamespace(is_monkey_patched={"thread"}.__contains__)
    monkeypatch.setitem(sys.modules, "eventlet.patcher", patcher)
    with pytest.raises(layerkit.ConfigError, match=r"eventlet has patched threads: use gevent"):
        layerkit.open("tcp")
