"""What tests in several folders need."""

import contextlib
import os
import random
import re
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from ruamel.yaml import YAML

from layerkit.config.loading import locate

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
SOAK = bool(os.environ.get("LAYERKIT_SOAK"))
LAYERKIT = [sys.executable, "-m", "layerkit"]

WINDOWS = sys.platform == "win32"

posix_only = pytest.mark.skipif(WINDOWS, reason="it needs fork, signals, locks or modes of POSIX")
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="there is no ../shared")


def layers_of(stack):
    """A stack file's list of layers, with the one setting that `durable` cannot do without."""
    layers = YAML(typ="safe").load(locate(stack))["layers"]
    return [{"raft": {"voters": 3}} if each == "raft" else each for each in layers]


def payloads(channel):
    return [message.payload for message in channel.received]


def drops(channel):
    """Every drop of a channel, by reason."""
    total = {}
    for session in channel.stats().values():
        for reason, count in session["dropped"].items():
            total[reason] = total.get(reason, 0) + count
    return total


def eventually(condition, timeout=20):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)
    return result


def free_address():
    """Below the ports that the system hands out, so that no other socket takes it meanwhile."""
    while True:
        port = random.SystemRandom().randrange(10_000, 32_000)
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return f"127.0.0.1:{port}"


def descriptors():
    return len(os.listdir("/dev/fd"))


def cli(*arguments, input=b"", cwd=ROOT, timeout=120):
    """Run the command to its end, with its output decoded."""
    command = [*LAYERKIT, *map(str, arguments)]
    done = subprocess.run(command, input=input, capture_output=True, cwd=cwd, timeout=timeout)
    done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode()
    return done


class Process:
    """A command in the background, such as `run`. Its output collects in `lines` and `errors`."""

    def __init__(self, *arguments, prefix=(), command="run"):
        pipe = subprocess.PIPE
        line = [*prefix, *LAYERKIT, command, *map(str, arguments)]
        self.popen = subprocess.Popen(line, stdin=pipe, stdout=pipe, stderr=pipe, cwd=ROOT)
        self.lines, self.errors = [], []
        self._readers = [
            threading.Thread(target=self._read, args=pair, daemon=True)
            for pair in ((self.popen.stdout, self.lines), (self.popen.stderr, self.errors))
        ]
        for reader in self._readers:
            reader.start()

    @staticmethod
    def _read(pipe, lines):
        with pipe:
            for line in pipe:
                text = line.decode(errors="surrogateescape").removesuffix("\n")
                lines.append(text.removesuffix("\r") if WINDOWS else text)

    @property
    def address(self):
        def announced():
            return [line for line in self.errors if re.fullmatch(r"listening on \S+", line)]

        eventually(lambda: announced() or not self._readers[1].is_alive(), 60)
        assert announced(), self.errors
        return announced()[0].split()[-1]

    def write(self, *lines, end=False):
        self.popen.stdin.write("".join(f"{line}\n" for line in lines).encode())
        self.popen.stdin.close() if end else self.popen.stdin.flush()

    def wait(self, timeout=60):
        status = self.popen.wait(timeout)
        for reader in self._readers:
            reader.join()
        return status

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.popen.kill()
        self.wait()
        if not self.popen.stdin.closed:
            self.popen.stdin.raw.close()
