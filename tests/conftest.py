import os

from hypothesis import HealthCheck, settings

from layerkit.sim.collector import collect_rarely
from tests.support import SOAK

collect_rarely()

settings.register_profile(
    "layerkit",
    deadline=None,
    database=None,
    derandomize=not SOAK and "LAYERKIT_RANDOM" not in os.environ,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("layerkit")


def pytest_addoption(parser):
    parser.addoption(
        "--stack", action="append", help="Run tests/faults on this stack, by name or path."
    )
