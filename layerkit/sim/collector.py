"""The garbage collector's setting, for a process that is there to simulate."""

import gc


def collect_rarely() -> None:
    """Nodes are many small long-lived objects, which the collector would walk over and over.

    The setting is the whole process's, so a `Simulation` does not change it by itself.
    """
    young, *older = gc.get_threshold()
    gc.set_threshold(max(young, 100_000), *older)
