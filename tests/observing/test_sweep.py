import contextlib
import csv
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from layerkit import ConfigError
from layerkit.lab import confidence
from layerkit.lab.sweep import cluster, grid
from layerkit.lab.sweep.store import Store
from tests.support import LAYERKIT, cli, eventually, free_address

RECORDED = Path(__file__).parent / "recorded"
ODD = "<script>window.ran=1</script>"
FILES = {
    "work/s.yaml": """duration: 6s
parameters: {movement: none, stack: ../stacks/thin.yaml}
network: {radio: {movement: $movement, loss: 0.2}}
groups: {nodes: {count: 2, stack: $stack}}
workload: [publish: {senders: 1, rate: 20, begin: 1s, end: 5s}]
metrics: [mine.gate:Gate]
""",
    "stacks/thin.yaml": "layers: [thin.py:Thin, flood, udp]",
    "stacks/beside.py": "def keeps(count, n):\n    return count % n",
    "stacks/thin.py": """
import attrs, beside
from layerkit import STOP, Layer, Message, up

@attrs.define
class Thin(Layer):
    n: int = 2
    seen: int = attrs.field(default=0, init=False)

    @up(Message)
    def thin(self, event, ctx):
        self.seen += 1
        return None if beside.keeps(self.seen, self.n) else STOP
""",
    "work/mine/__init__.py": "",
    # Runs with seed 2 wait while the folder GATE exists, and leave their worker's id there.
    "work/mine/gate.py": """
import os, pathlib, time
from layerkit.lab import Metric

class Gate(Metric):
    def result(self, run):
        gate = pathlib.Path(os.environ["GATE"])
        if run.seed == 2 and gate.exists():
            (gate / f"{os.getppid()}-{os.getpid()}").touch()
            while gate.exists():
                time.sleep(0.02)
        return {"seed_seen": run.seed}
""",
    "moves/two.tcl": "".join(f"$node_({n}) set X_ {n}\n$node_({n}) set Y_ 0\n" for n in (0, 1)),
}
TROUBLE = """
import attrs, os, time
from layerkit.lab import Metric

@attrs.define
class Trouble(Metric):
    kind: str = ""

    def result(self, run):
        if self.kind == "raise":
            raise ValueError("<b>bad</b>")
        if self.kind == "exit":
            os._exit(7)
        time.sleep(600 * (self.kind == "hang"))
        return {"=name": -1}
"""


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def table(folder):
    with open(folder / "results.csv", newline="") as file:
        return list(csv.DictReader(file))


def saved(folder):
    journal = folder / "runs.jsonl"
    return journal.read_text().count('"seed":') if journal.exists() else 0


@contextlib.contextmanager
def background(*command, cwd, **more):
    with subprocess.Popen(list(map(str, command)), cwd=cwd, text=True, **more) as process:
        try:
            yield process
        finally:
            process.kill()


def test_a_local_sweep_resumes_and_equals_a_clusters_that_loses_a_worker(tmp_path, monkeypatch):
    home, gate = tmp_path / "home", tmp_path / "gate"
    write(home, FILES)
    monkeypatch.setenv("GATE", str(gate))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    fixed = ["s.yaml", "--set", f"movement={home / 'moves/two.tcl'}"]
    sweep = ["sweep", *fixed, "--vary", "Thin.n=2,4", "--seeds", 2, "--out"]
    local, remote = tmp_path / "local", tmp_path / "remote"

    def held():
        return [list(map(int, each.name.split("-"))) for each in gate.iterdir()]

    def ended(pid):
        return not psutil.pid_exists(pid) or psutil.Process(pid).status() == "zombie"

    gate.mkdir()
    with background(*LAYERKIT, *sweep, local, "--workers", 4, cwd=home / "work") as first:
        eventually(lambda: len(held()) == saved(local) == 2, 90)
        sockets = psutil.Process(first.pid).net_connections()
        assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}
        rival = cli(*sweep, local, cwd=home / "work")
        assert (rival.returncode, rival.stderr) == (2, f"{local}: another sweep is writing there\n")
        first.send_signal(signal.SIGINT)
        assert first.wait(20) == 1
    assert all(ended(run) for _, run in held())
    assert len(table(local)) == 2 and "was interrupted" in (local / "report.html").read_text()
    shutil.rmtree(gate)
    with open(local / "runs.jsonl", "a") as journal:
        journal.write('{"variant": nu')
    second = cli(*sweep, local, cwd=home / "work")
    assert second.returncode == 0 and second.stderr.startswith("2 runs to do; 2 are saved")
    assert second.stderr.count("\n") == 2 and saved(local) == 4
    alone = cli("sim", *fixed, "--set", "Thin.n=4", "--seed", 1, "--json", cwd=home / "work")
    figures = json.loads(alone.stdout)["runs"][0]["metrics"]
    assert {name: float(table(local)[2][name]) for name in figures} == figures
    assert len({row["latency_mean"] for row in table(local)}) == 4

    gate.mkdir()
    address, dask = free_address(), [sys.executable, "-m", "dask"]
    quiet = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with contextlib.ExitStack() as running:

        def start(*command, cwd=tmp_path, **more):
            return running.enter_context(background(*command, cwd=cwd, **more))

        start(*dask, "scheduler", *quiet, "--port", address.split(":")[1])
        third = start(
            *LAYERKIT, *sweep, remote, "--scheduler", address, cwd=home / "work", stderr=-1
        )
        assert third.stderr.readline() == "4 runs to do\n"
        for name in FILES:  # From here on, the workers can have them only from the sweep.
            os.remove(home / name)
        workers = [
            start(*dask, "worker", address, *quiet, "--no-nanny", "--nthreads", 2) for _ in "ab"
        ]
        workers = {each.pid: each for each in workers}
        worker, run = eventually(lambda: saved(remote) and held(), 90)[0]
        workers[worker].kill()
        eventually(lambda: ended(run))
        shutil.rmtree(gate)
        assert third.wait(90) == 0, third.stderr.read()
    assert (remote / "results.csv").read_bytes() == (local / "results.csv").read_bytes()


@pytest.fixture(scope="module")
def troubled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("troubled")
    scenario = "duration: 2s\ngroups: {a: {stack: tcp}}\nmetrics: [t.py:Trouble]\nshow: [bytes]"
    write(folder, {"t.py": TROUBLE, "s.yaml": scenario})
    vary = f"metrics.kind=raise,=1+1,exit,{ODD}"
    return folder, cli("sweep", "s.yaml", "--vary", vary, "--out", "out", cwd=folder)


def test_failed_runs_are_recorded_and_names_stay_text(troubled):
    folder, done = troubled
    assert done.returncode == 1 and "2 of 4 runs done, 2 failed" in done.stderr
    assert [
        (row["metrics.kind"], row["'=name"], row["error"]) for row in table(folder / "out")
    ] == [
        ("raise", "", "ValueError: <b>bad</b>"),
        ("'=1+1", "-1", ""),
        ("exit", "", "the run's process ended with status 7"),
        (ODD, "-1", ""),
    ]


def test_the_page(troubled, browser):
    browser.open((troubled[0] / "out/report.html").as_uri())
    assert browser.texts("#means td:first-child") == ["=1+1", ODD]
    assert {"bytes", "=1+1", ODD} <= set(browser.texts(".charts text"))
    assert browser.texts("summary .bad")[0] == "ValueError: <b>bad</b>"
    assert (browser.run("return window.ran"), browser.errors()) == (None, [])


def test_a_run_that_hangs_is_stopped(troubled):
    hanging = "--set", "metrics.kind=hang", "--timeout", "300ms"
    done = cli("sweep", "s.yaml", *hanging, "--out", "hung", cwd=troubled[0])
    assert done.returncode == 1 and "the run was stopped after" in done.stderr


def test_recorded_results_of_format_1_open(tmp_path):
    shutil.copytree(RECORDED, tmp_path, dirs_exist_ok=True)
    sweep = "sweep", "s.yaml", "--vary", "network.loss=0,0.2", "--seeds", 3, "--out", "."
    done = cli(*sweep, cwd=tmp_path)
    assert done.returncode == 0 and "0 runs to do; 6 are saved" in done.stderr
    assert table(tmp_path) == table(RECORDED)
    lossy = [float(row["latency_mean"]) for row in table(tmp_path)[3:]]
    mean, margin = confidence.interval(lossy)
    cell = f'{1000 * mean:.1f} ms <span class="quiet">± {1000 * margin:.1f} ms'
    assert cell in (tmp_path / "report.html").read_text()
    with open(tmp_path / "s.yaml", "a") as file:
        file.write("seed: 1\n")
    done = cli(*sweep, cwd=tmp_path)
    assert done.returncode == 2 and "from before s.yaml changed" in done.stderr


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"format": 2}', "a later layerkit"),
        ("[]", "not a line"),
        ("\xff", "not a line"),
        ('{"variant": null, "settings": {}, "seed": 1, "metrics": {"a": "b"}}', "not a line"),
    ],
)
def test_a_journal_that_cannot_be_read_says_where(line, cause, tmp_path):
    (tmp_path / "runs.jsonl").write_text(f"{(RECORDED / 'runs.jsonl').read_text()}{line}\n")
    with pytest.raises(ConfigError, match=rf"runs\.jsonl:8: .*{cause}"):
        Store(tmp_path)


@pytest.mark.parametrize(
    ("end", "missing", "runs"), [("\r\n", 0, 6), ("\r", 0, 6), ("\n", 1, 6), ("\n", 2, 5)]
)
def test_only_a_run_that_was_cut_short_is_lost(end, missing, runs, tmp_path):
    text = (RECORDED / "runs.jsonl").read_text().replace("\n", end)
    (tmp_path / "runs.jsonl").write_bytes(text[: len(text) - missing].encode())
    Store(tmp_path).begin({}, {})
    assert len(Store(tmp_path).runs) == runs


@pytest.mark.parametrize("address", ["foo://127.0.0.1:1", "127.0.0.1", "127.0.0.1:99999", ""])
def test_a_wrong_schedulers_address_is_refused(address):
    with pytest.raises(ConfigError, match="HOST:PORT"), cluster.connect(address, None):
        pass


def test_values_to_vary():
    items = grid.read_values("k", "1, [flood, udp],{a: [1, 2]}")
    assert [type(each.value).__name__ for each in items] == ["Text", "list", "dict"]
    named = dict(zip("abc", items, strict=True))
    assert grid.unpacked(json.loads(json.dumps(grid.packed(named)))) == named
    for text in ("", "1,,2", "[a,b"):
        with pytest.raises(ConfigError, match="--vary k"):
            grid.read_values("k", text)


def test_confidence_intervals():
    tabled = {1: 12.706, 2: 4.303, 3: 3.182, 4: 2.776, 9: 2.262, 30: 2.042, 1000: 1.962}
    assert {n: round(confidence.student(n), 3) for n in tabled} == tabled
    assert confidence.interval([1, None, 2, 3]) == (2, pytest.approx(4.303 / 3**0.5, abs=1e-3))
    assert confidence.interval([5]) == (5, None) and confidence.interval([None]) == (None, None)
