"""Layers that watch a stack without changing it, and layers that make its links worse."""

LAYERS = {
    "trace": "trace:Trace",
    "meter": "meter:Meter",
    "drop": "faults:Drop",
    "delay": "faults:Delay",
    "duplicate": "faults:Duplicate",
    "reorder": "faults:Reorder",
}
