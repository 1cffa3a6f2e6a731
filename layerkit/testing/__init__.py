"""Tools for testing layers: one alone, or a whole stack under faults."""

from .checks import assert_exactly_once, assert_in_order, assert_nothing_left
from .composition import Verdict, try_layer, try_stack
from .harness import Harness
from .schedule import Fault, fault_schedules, seeds
from .trial import Trial

__all__ = [
    "Fault",
    "Harness",
    "Trial",
    "Verdict",
    "assert_exactly_once",
    "assert_in_order",
    "assert_nothing_left",
    "fault_schedules",
    "seeds",
    "try_layer",
    "try_stack",
]
