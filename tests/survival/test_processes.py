"""Real processes under SIGKILL, SIGSTOP and restarts. `make soak` gives each stack five minutes."""

import contextlib
import itertools
import json
import random
import signal
import statistics
import time

import psutil
import pytest

from tests.support import SOAK, Process, eventually, free_address
from tests.survival.test_promises import PROMISES

SECONDS = 300 if SOAK else 5
#: Histories are bounded by their size. These fill early, so that what follows should be flat.
HISTORIES = {
    "gossip": "repair.history=1MB",
    "dimi": "stream.buffer=1MB",
    "livefeeds": "feed-repair.history=1MB",
}


@pytest.mark.parametrize("stack", PROMISES if SOAK else ["gossip"])
def test_survives(stack):
    draw, places = random.Random(stack), [free_address() for _ in range(4)]
    options = ["--json", *(["--set", HISTORIES[stack]] if stack in HISTORIES else [])]
    with contextlib.ExitStack() as running:

        def start(number):
            joining = ["--join", places[0]] if number else []
            incarnations.append(Process(stack, "--listen", places[number], *joining, *options))
            return running.enter_context(incarnations[-1])

        incarnations, numbers, samples = [], itertools.count(), []
        sender, steady, *victims = map(start, range(4))
        assert [each.address for each in incarnations] == places

        def send(count):
            rows = ([next(numbers), "x" * 200] for _ in range(count))
            sender.write(*(json.dumps({"payload": row}) for row in rows))
            time.sleep(0.05)

        end = time.monotonic() + SECONDS
        while time.monotonic() < end:
            which, kills = draw.randrange(2), draw.random() < 0.5
            victims[which].popen.send_signal(signal.SIGKILL if kills else signal.SIGSTOP)
            for _ in range(draw.choice([10, 20, 60, 500]) if SOAK else 10):
                send(5)
            if kills:
                victims[which].__exit__()
                victims[which] = start(2 + which)
            else:
                victims[which].popen.send_signal(signal.SIGCONT)
            for _ in range(60 if SOAK else 20):
                send(5)
            watched = [psutil.Process(each.popen.pid) for each in (sender, steady)]
            samples.append([(each.memory_info().rss, each.num_fds()) for each in watched])

        heard = [len(each.lines) for each in (steady, *victims)]
        eventually(
            lambda: (
                send(1)
                or all(len(p.lines) > n for p, n in zip((steady, *victims), heard, strict=True))
            ),
            PROMISES[stack].heals_within,
        )

    for process in incarnations:
        got = [json.loads(line)["payload"][0] for line in process.lines if line.endswith("}")]
        assert len(got) == len(set(got))
        assert not PROMISES[stack].ordered or got == sorted(got)
        assert not any("Traceback" in line for line in process.errors)
    for series in zip(*samples, strict=True):
        memory, descriptors = zip(*series, strict=True)
        assert max(descriptors) <= min(descriptors) + 8
        if SOAK:
            third = len(memory) // 3
            assert statistics.median(memory[-third:]) < max(memory[third : 2 * third]) + 3e6
