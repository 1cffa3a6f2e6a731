"""How long a fresh interpreter takes to import layerkit, and to print its help."""

import subprocess
import sys
import time

ROUNDS = 10
COMMANDS = {
    "import Twisted's reactor": ["-c", "import twisted.internet.reactor"],
    "`import layerkit`": ["-c", "import layerkit"],
    "the same, and `layerkit.open`": ["-c", "from layerkit import open"],
    "`layerkit --help`": ["-m", "layerkit", "--help"],
}


def seconds(arguments):
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def measure():
    rounds = [list(map(seconds, COMMANDS.values())) for _ in range(ROUNDS)]
    best = list(map(min, zip(*rounds, strict=True)))
    for name, value in zip(COMMANDS, best, strict=True):
        yield name, f"{value * 1000:.0f} ms", f"{value / best[0]:.2f} x Twisted"
