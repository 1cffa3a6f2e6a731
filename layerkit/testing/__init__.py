"""Tools for testing layers: one alone, or a whole stack under faults."""

from .checks import assert_exactly_once, assert_in_order, assert_nothing_left
from .composition import Verdict, try_layer, try_stack
from .group_checks import Violation, check_group
from .group_deployment import DeploymentTrial
from .group_trial import GroupTrial
from .harness import Harness
from .history import History
from .linearizability import check_linearizable
from .operations import UNKNOWN, Model, Operation
from .schedule import Fault, fault_schedules, seeds
from .trial import Trial

__all__ = [
    "UNKNOWN",
    "DeploymentTrial",
    "Fault",
    "GroupTrial",
    "Harness",
    "History",
    "Model",
    "Operation",
    "Trial",
    "Verdict",
    "Violation",
    "assert_exactly_once",
    "assert_in_order",
    "assert_nothing_left",
    "check_group",
    "check_linearizable",
    "fault_schedules",
    "seeds",
    "try_layer",
    "try_stack",
]
