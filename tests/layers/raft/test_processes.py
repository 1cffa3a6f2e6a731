"""Four real processes on three directories, under SIGKILL and SIGSTOP."""

import collections
import itertools
import json
import os
import random
import signal
import subprocess
import sys
import time

import pytest

from layerkit.testing import Model, Operation, check_linearizable
from tests.support import ROOT, eventually

SECONDS = 600
DIRECTORIES = ["a", "b", "c", "a"]
MODEL = Model(
    None,
    lambda value, command: (command[2] if command[0] == "write" else value, value),
    key=lambda command: command[1],
    is_read=lambda command: command[0] == "read",
)


def history_in(folder):
    started, ended = {}, {}
    for path in folder.glob("*.history"):
        for line in path.read_text().split("\n")[:-1]:
            kind, id, when, value = json.loads(line)
            (started if kind == "start" else ended)[id] = when, value
    unknown = None, None
    return [
        Operation(when, ended.get(id, unknown)[0], tuple(command), ended.get(id, unknown)[1])
        for id, (when, command) in started.items()
    ]


@pytest.mark.skipif(not os.environ.get("LAYERKIT_SOAK"), reason="part of `make soak-durable`")
def test_real_processes_are_linearizable_and_lose_nothing(tmp_path):
    def start(place):
        names[place] = name = f"p{next(serials)}"
        command = [sys.executable, "-m", "tests.layers.raft.worker", tmp_path, DIRECTORIES[place]]
        processes[place] = subprocess.Popen(
            [*command, name], cwd=ROOT, stdin=subprocess.PIPE, stderr=errors
        )

    def kill(places):
        assert [processes[place].poll() for place in places] == [None] * len(places)
        for place in places:
            processes[place].kill()
        for place in places:
            processes[place].communicate()

    def await_progress():
        def ends():
            paths = [tmp_path / f"{name}.history" for name in names.values()]
            return [path.read_text().count('"end"') if path.exists() else 0 for path in paths]

        before = ends()
        eventually(
            lambda: all(now > then + 3 for now, then in zip(ends(), before, strict=True)), 60
        )

    draw, serials, processes, names = random.Random(1), itertools.count(), {}, {}
    faults, deadline = collections.Counter(), time.monotonic() + SECONDS
    with open(tmp_path / "errors", "a") as errors:
        try:
            for place in range(4):
                start(place)
            await_progress()
            while time.monotonic() < deadline:
                fault = draw.choice(["stop", "kill"] * 3 + ["kill all"])
                places = draw.sample(range(4), 4 if fault == "kill all" else draw.randint(1, 2))
                if fault == "stop":
                    for place in places:
                        processes[place].send_signal(signal.SIGSTOP)
                    time.sleep(draw.uniform(0.1, 4))
                    for place in places:
                        processes[place].send_signal(signal.SIGCONT)
                else:
                    kill(places)
                    for place in places:
                        start(place)
                faults[fault] += 1
                if draw.random() < 0.7:  # Or else the next fault hits the recovery.
                    await_progress()
                time.sleep(draw.uniform(0, 3))
            for order, sign in (("stop", "idle"), ("report", "applied")):
                (tmp_path / order).touch()
                paths = [tmp_path / f"{name}.{sign}" for name in names.values()]
                eventually(lambda paths=paths: all(each.exists() for each in paths), 60)
        finally:
            for process in processes.values():
                process.kill()
                process.wait()
                process.stdin.close()
    applied, *others = (json.loads(path.read_text()) for path in paths)
    history = history_in(tmp_path)
    acknowledged = {o.input[2] for o in history if o.input[0] == "write" and not o.is_unknown}
    print(f"{dict(faults)}, {len(history)} operations, {len(acknowledged)} acknowledged writes")
    assert faults["kill all"] >= 3 and faults["stop"] >= 3
    assert others == [applied] * 3 and len(set(applied)) == len(applied)
    assert acknowledged and acknowledged <= set(applied)
    check_linearizable(history, MODEL)
    assert "Traceback" not in (tmp_path / "errors").read_text()
