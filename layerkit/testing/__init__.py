"""Tools for testing layers: one alone, or a whole stack under faults."""

from .checks import assert_exactly_once, assert_in_order, assert_nothing_left
from .composition import Verdict, try_layer, try_stack
from .group_checks import Violation, check_group
from .group_trial import GroupTrial
from .harness import Harness
from .history import History
from .schedule import Fault, fault_schedules, seeds
from .trial import Trial

__all__ = [
    "Fault",
    "GroupTrial",
    "Harness",
    "History",
    "Trial",
    "Verdict",
    "Violation",
    "assert_exactly_once",
    "assert_in_order",
    "assert_nothing_left",
    "check_group",
    "fault_schedules",
    "seeds",
    "try_layer",
    "try_stack",
]
