"""Workloads, faults and metrics that belong to one protocol family."""
