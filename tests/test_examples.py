import re
import subprocess
import sys
import threading

import pytest

from layerkit.config.loading import shipped_stacks
from tests.support import ROOT, SHARED, Process, eventually, needs_shared


def python(*arguments):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, cwd=ROOT)
    return done.returncode, done.stdout


def test_auction():
    status, out = python("examples/auction.py")
    seen = dict(re.findall(r"the (\w+) bidder saw (\d+)", out))
    assert (status, seen["quick"]) == (0, "600")
    assert int(seen["slow"]) < 600
    assert len(set(re.findall(r"went for (.*)", out))) == 1


def test_two_channels():
    lines = [f"{name} {number}" for number in range(1, 6) for name in ("orders", "cancellations")]
    assert python("examples/two_channels/main.py") == (0, "\n".join(lines) + "\n")


def test_the_planted_bug_is_found_and_reported():
    options = ["-p", "no:cacheprovider", "--hypothesis-seed=1", "--show-capture=all"]
    status, out = python("-m", "pytest", "examples/planted_bug/find_the_bug.py", *options)
    assert status == 1
    assert "1 failed, 1 passed" in out
    assert "never arrived" in out
    report = out[out.index("layerkit trial") :]
    assert re.search(r"seed: \d+\nschedule: \[Fault\([^F]*\)\]\n", report)
    assert "node1:1 Resend" in report


@needs_shared
def test_appias_ecco_files_run_unchanged():
    layer = "--layer", "net.sf.appia.test.xml.ecco.EccoLayer=examples/ecco.py:Ecco"
    with Process(SHARED / "data/appia/demo/ecco1.xml", *layer) as first:
        assert first.address == "127.0.0.1:4000"
        first.write("typed before the other started")
        with Process(SHARED / "data/appia/demo/ecco2.xml", *layer) as second:
            second.write("olá")
            eventually(lambda: first.lines and second.lines)
    assert (first.lines, second.lines) == (["olá"], ["typed before the other started"])


@pytest.mark.parametrize("stack", sorted({*shipped_stacks()} - {"durable"}))  # It needs `data=`.
def test_one_application_runs_unchanged_over_every_stack(stack):
    assert python("examples/weather.py", stack) == (0, "Porto [14, 33]\nheat [31, 33]\n")


def test_the_replicated_store_outlives_its_leader(tmp_path):
    def start():
        command = [sys.executable, "examples/replicated_store.py", f"dir:{tmp_path}", "0.2"]
        pipe = subprocess.PIPE
        process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, cwd=ROOT)
        said[process] = lines = []
        threading.Thread(target=lambda: lines.extend(map(str.strip, process.stdout))).start()
        return process

    def ask(process, command, answer):
        before = said[process].count(answer)
        print(command, file=process.stdin, flush=True)
        eventually(lambda: said[process].count(answer) > before, 40)

    def jobs(process):
        return [int(line.split()[1][:-1]) for line in said[process] if line.startswith("job")]

    said = {}
    try:
        first, second, _ = start(), start(), start()
        ask(first, "set colour blue", "ok")
        ask(second, "cas colour green red", "False")
        (leader,) = eventually(lambda: [each for each in said if jobs(each)])
        leader.kill()
        ask(start(), "cas colour blue red", "True")
        (successor,) = eventually(lambda: [each for each in said if jobs(each) and each != leader])
        assert min(jobs(successor)) > max(jobs(leader))
    finally:
        for process in said:
            process.kill()
            process.wait()
            process.stdin.close()
