"""The example programs and layers of each release run, unchanged, on today's code."""

import subprocess
import sys

import pytest

from tests.survival.releases import RELEASES, extract


@pytest.fixture(scope="module", params=RELEASES, ids=lambda release: release[:7])
def python(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    extract(request.param, folder, "examples")

    def run(*arguments):
        command = [sys.executable, *arguments]
        done = subprocess.run(command, capture_output=True, text=True, cwd=folder, check=False)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


def test_an_application(python):
    assert python("examples/weather.py", "gossip") == "Porto [14, 33]\nheat [31, 33]\n"


def test_a_layer_that_two_channels_share(python):
    lines = [f"{name} {number}" for number in range(1, 6) for name in ("orders", "cancellations")]
    assert python("examples/two_channels/main.py").splitlines() == lines


def test_the_example_layers_pass_their_own_tests(python):
    assert " passed" in python("-m", "pytest", "-q", "-p", "no:cacheprovider", "examples")
