import random
import signal
import subprocess
import sys
import time

from layerkit.testing import check_linearizable
from tests.layers.group.register import MODEL, operations
from tests.support import ROOT, SOAK, eventually, free_address


class Replica:
    def __init__(self, log, address, contacts):
        self.log, self.errors, self.process = log, log.with_suffix(".err"), None
        self._command = [
            sys.executable,
            "-m",
            "tests.layers.group.register",
            log,
            address,
            *contacts,
        ]
        log.touch()
        self.resume()

    @property
    def is_well(self):
        """Whether it has done several operations since its last fault."""
        with self.log.open() as file:
            file.seek(self._since)
            return self.back_at is None and file.read().count("done") > 4

    def strike(self, how, seconds):
        self.process.send_signal(how)
        self.back_at = time.monotonic() + seconds
        if how == signal.SIGKILL:
            self.process.wait()
            self.process = None

    def resume(self):
        self.back_at, self._since = None, self.log.stat().st_size
        if self.process is None:
            with self.errors.open("a") as errors:
                self.process = subprocess.Popen(self._command, cwd=ROOT, stderr=errors)
        self.process.send_signal(signal.SIGCONT)


def test_five_processes_under_kills_and_stops_keep_a_register_linearizable(tmp_path):
    """At most two are unwell at a time, so a majority is never lost."""
    contacts, draw = [free_address() for _ in range(5)], random.Random(1)
    replicas = [Replica(tmp_path / f"{n}.log", each, contacts) for n, each in enumerate(contacts)]
    faults = 0
    try:
        eventually(lambda: all(each.is_well for each in replicas), 60)
        end = time.monotonic() + (600 if SOAK else 6)
        while time.monotonic() < end or any(each.back_at for each in replicas):
            for replica in replicas:
                if replica.back_at is not None and time.monotonic() > replica.back_at:
                    replica.resume()
                ended = replica.process is not None and replica.process.poll() is not None
                assert not ended, replica.errors.read_text()[-2000:]
            well = [each for each in replicas if each.is_well]
            if len(well) > 3 and time.monotonic() < end:
                how = (signal.SIGKILL, signal.SIGSTOP)[faults % 2]
                draw.choice(well).strike(how, draw.uniform(0, 8 if SOAK else 4))
                faults += 1
            time.sleep(draw.uniform(0, 1))
        eventually(lambda: all(each.is_well for each in replicas), 90)
    finally:
        for replica in replicas:
            if replica.process is not None:
                replica.strike(signal.SIGKILL, 0)
    history = [each for replica in replicas for each in operations(replica.log.read_text())]
    check_linearizable(history, MODEL)
    done = sum(not each.is_unknown for each in history)
    print(f"{faults} faults; {done} of {len(history)} operations returned")
    assert faults >= 2
