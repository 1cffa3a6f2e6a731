import importlib
import sys

GROUPS = [
    "loopback",
    "shapes",
    "calls",
    "fanout",
    "requests",
    "replicated",
    "durable",
    "spreading",
    "kernel",
    "scaling",
    "startup",
    "simulator",
    "fidelity",
]

for group in sys.argv[1:] or GROUPS:
    if group not in GROUPS:
        sys.exit(f"there is no group {group}; there is: {', '.join(GROUPS)}")
    print(f"\n| {group} | measured | compared |\n|---|---|---|", flush=True)
    for row in importlib.import_module(f"benchmarks.{group}").measure():
        print(f"| {' | '.join(row)} |", flush=True)
