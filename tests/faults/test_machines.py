"""Real interfaces, certificates and names, behind each API. The checks are in `machine.py`."""

import subprocess
import sys

import pytest

from tests.faults.profiles import PROFILES
from tests.support import ROOT, SOAK

#: A new user and network namespace, which has no interface but its own loopback.
ISOLATED = ["unshare", "--map-root-user", "--net"]
#: Each API gets every transport. In a soak, it gets every stack.
FEW = {"blocking": ["tcp", "udp"], "aio": ["gossip-eager", "dsr"], "tx": ["dimi", "livefeeds"]}

pytestmark = pytest.mark.parametrize("api", ["blocking", "aio", "tx"])


@pytest.fixture(scope="module", autouse=True)
def namespaces():
    probe = "ip link add v0 type veth peer name v1 && tc qdisc show"
    try:
        subprocess.run([*ISOLATED, "sh", "-c", probe], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("it needs network namespaces, `ip` and `tc`")


@pytest.fixture
def check(api, pytestconfig):
    shipped = [profile.stack for profile in PROFILES] if SOAK else FEW[api]
    stacks = pytestconfig.getoption("--stack") or shipped

    def run(name):
        command = [*ISOLATED, sys.executable, "-m", "tests.faults.machine", api, name, *stacks]
        done = subprocess.run(
            command, cwd=ROOT, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=300
        )
        assert done.returncode == 0, done.stderr[-4000:]

    return run


def test_same_configuration_by_every_name_of_the_seed(check):
    check("contacts")


def test_real_interfaces_are_chosen_by_their_state_routes_and_zones(check):
    check("interfaces")


def test_real_interfaces_with_small_and_full_buffers(check):
    check("buffers")


def test_real_interfaces_with_no_descriptors(check):
    """A stack on `udp` is exempt: it needs no descriptor after it has opened."""
    check("descriptors")


def test_real_certificates(check):
    """A stack on `udp` is exempt: it has no TLS."""
    check("certificates")
