"""Experiments: scenario files, and the workloads, faults and metrics that they name."""

from .run import Member, Metric, Run, Sent, Workload

__all__ = ["Member", "Metric", "Run", "Sent", "Workload"]
