"""A million commands, and a state of 200 MB, on real sockets and disks."""

import os
import select
import subprocess
import sys
import time

import psutil
import pytest

import layerkit
from tests.support import ROOT

pytestmark = pytest.mark.skipif(
    not os.environ.get("LAYERKIT_SOAK"), reason="part of `make soak-durable`"
)


class Table:
    def __init__(self):
        self.rows, self.count, self.applied_here = {}, 0, 0

    def apply(self, message):
        key, value = message.payload
        self.rows[key], self.count, self.applied_here = value, self.count + 1, self.applied_here + 1
        return self.count

    def snapshot(self):
        return [self.rows, self.count]

    def restore(self, snapshot):
        self.rows, self.count = snapshot


def member(folder, name, state):
    options = {"join": f"dir:{folder}/meet", "settings": {"raft.voters": 3}}
    return layerkit.open(
        "durable", data=f"{folder}/{name}", state=state, on_message=state.apply, **options
    )


@pytest.fixture
def start(tmp_path):
    """Starts a member in another process, which prints the size of its state once it is ready."""

    def start(name):
        command = [sys.executable, "-m", "tests.layers.raft.test_sizes", tmp_path, name]
        pipe = subprocess.PIPE
        processes.append(subprocess.Popen(command, cwd=ROOT, stdin=pipe, stdout=pipe))
        return processes[-1]

    processes = []
    yield start
    for process in processes:
        process.kill()
        process.communicate()


def test_disk_and_memory_stay_bounded_over_a_million_commands(start, tmp_path):
    others, disk, memory = [psutil.Process(start(name).pid) for name in "bc"], [], []
    with member(tmp_path, "a", Table()) as channel:
        for _ in range(20):
            for number in range(49_999):
                channel.send([number % 1000, bytes(100)])
            count = channel.submit([0, b""], timeout=120)
            folders = [list((tmp_path / name).iterdir()) for name in "abc"]
            disk.append(max(sum(file.stat().st_size for file in each) for each in folders))
            memory.append(max(each.memory_info().rss for each in others))
    with member(tmp_path, "a", state := Table()) as channel:
        channel.ready(60)
    print(
        f"disk {max(disk):,}; memory {memory[3]:,} to {memory[-1]:,}; {state.applied_here} replayed"
    )
    assert count == state.count == 1_000_000
    assert max(disk) < 30e6 and max(memory) < memory[3] + 20e6
    assert state.applied_here < 40_000  # 2 MiB of log hold about 18,000 of these.


def test_a_state_of_200_mb_reaches_a_new_replica_while_writes_go_on(start, tmp_path):
    start("b"), start("c")
    with member(tmp_path, "a", Table()) as channel:
        for number in range(45_000):  # Until a snapshot has the whole state.
            channel.send([number % 20_000, bytes(10_000)])
        channel.submit(["small", b""], timeout=300)
        new, times = start("d"), [time.monotonic()]
        while not select.select([new.stdout], [], [], 0)[0]:
            channel.submit(["small", b""], timeout=60)
            times.append(time.monotonic())
            assert times[-1] - times[0] < 300
        size, replayed = map(int, new.stdout.readline().split())
    longest = max(map(float.__sub__, times[1:], times))
    print(
        f"{times[-1] - times[0]:.1f} s, {len(times)} writes, longest {longest:.2f} s, {replayed=}"
    )
    assert size == 200_000_000 and replayed < 25_000 + len(times) and len(times) > 100


if __name__ == "__main__":
    with member(*sys.argv[1:], state := Table()) as channel:
        channel.ready()
        print(sum(map(len, list(state.rows.values()))), state.applied_here, flush=True)
        sys.stdin.read()
