"""The releases, taken from git history."""

import ast
import contextlib
import io
import os
import subprocess
import sys
import tarfile

import pytest

from tests.support import ROOT

FIRST = "64df99076cdfcc4e1cacd1bdf54959da4fb9fd2f"
SECOND = "3da5eadeb2be6777495e6018893ee005f78648ee"
RELEASES = [FIRST, SECOND]

#: What would show that one version did not understand the other.
BAD_NOTICES = {"Mismatch", "Refused", "HandlerFailed"}
BAD_DROPS = {"malformed", "mismatch", "garbage", "handler_failed", "unknown_event", "wrong_version"}


def extract(release, folder, *paths):
    try:
        command = ["git", "archive", release, *paths]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"release {release[:7]} is not in this checkout's git history")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


class ReleasedNodes:
    """Passes each method call to a process that runs a release."""

    def __init__(self, process):
        self._process = process

    def __getattr__(self, method):
        def call(name, *arguments):
            print(ascii((name, method, arguments)), file=self._process.stdin, flush=True)
            succeeded, value = ast.literal_eval(self._process.stdout.readline())
            assert succeeded, value
            return value

        return call


@contextlib.contextmanager
def old_and_new(release, folder, nodes):
    """`nodes` as "new". As "old", a process that runs the module of its class on the release."""
    extract(release, folder, "layerkit", "stacks")
    with subprocess.Popen(
        [sys.executable, "-P", sys.modules[type(nodes).__module__].__file__],
        env=os.environ | {"PYTHONPATH": str(folder)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            old = ReleasedNodes(process)
            assert old.home(None) == str(folder) != nodes.home(None)
            yield {"old": old, "new": nodes}
        finally:
            process.kill()
