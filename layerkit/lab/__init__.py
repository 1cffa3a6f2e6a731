"""Experiments: scenario files, and the workloads, faults and metrics that they name."""

from .plugins import Metric, Workload
from .run import Member, Run, Sent

__all__ = ["Member", "Metric", "Run", "Sent", "Workload"]
