"""A replicated register in a process of its own, and a check of what such processes have logged.

`python -m tests.layers.group.register LOG OWN CONTACT...` reads and swaps without end. Every value
is new, and a swap returns the one before, so the log itself says in which order they took effect.
"""

import collections
import itertools
import json
import math
import os
import random
import sys
import threading
import time

import layerkit

#: A read has no `wrote`. An operation that never returned has no end, and `saw` is `UNKNOWN`.
Operation = collections.namedtuple("Operation", "began ended wrote saw")
UNKNOWN = object()


class Register:
    value = None

    def apply(self, message):
        old, self.value = self.value, message.payload or self.value
        return old

    def snapshot(self):
        return self.value

    def restore(self, snapshot):
        self.value = snapshot


def work(channel, log, name):
    for number in itertools.count():
        operation = f"{name}.{number}"
        wrote = operation if random.random() < 0.6 else None
        channel.ready()
        os.write(log, f"{json.dumps([operation, time.monotonic(), wrote])}\n".encode())
        try:
            saw = channel.submit(wrote, timeout=random.choice([0.5, 10]))
        except TimeoutError:
            continue
        os.write(log, f"{json.dumps([operation, time.monotonic(), saw, 'done'])}\n".encode())
        time.sleep(random.uniform(0, 0.1))


def operations(text):
    begun = {}
    for name, moment, value, *done in map(json.loads, text.splitlines()):
        if done:
            begun[name] = begun[name]._replace(ended=moment, saw=value)
        else:
            begun[name] = Operation(moment, math.inf, value, UNKNOWN)
    return list(begun.values())


def check_linearizable(history):
    """Swaps that returned link the values into chains. One that never returned, and whose value
    was seen, begins a chain at an unknown place. Real time must fit each chain, and some order of
    the chains."""
    writes = {each.wrote: each for each in history if each.wrote}
    reads, following = collections.defaultdict(list), {}
    for each in history:
        if each.saw is UNKNOWN:
            continue
        assert each.saw is None or each.saw in writes, f"{each.saw} was never written"
        if each.wrote is None:
            reads[each.saw].append(each)
        else:
            assert following.setdefault(each.saw, each) is each, f"{each.saw} was replaced twice"
    heads = [
        v for v, each in writes.items() if each.saw is UNKNOWN and (v in reads or v in following)
    ]
    spans, placed = [], 0
    for value in (None, *heads):
        first_end, last_start = (math.inf, writes[value].began) if value else (-math.inf, -math.inf)
        while True:
            swap = following.get(value)
            for step in (reads.get(value, []), [swap] if swap else []):
                for each in step:
                    assert each.ended >= last_start, f"{each} ended before what it follows began"
                    first_end = min(first_end, each.ended)
                last_start = max([last_start, *(each.began for each in step)])
                placed += len(step)
            if swap is None:
                break
            value = swap.wrote
        spans.append((first_end, last_start))
    assert placed == sum(each.saw is not UNKNOWN for each in history), "some swaps form a circle"
    for one, other in itertools.combinations(spans, 2):
        assert one[0] >= other[1] or other[0] >= one[1], "two chains each come before the other"


if __name__ == "__main__":
    path, own, *contacts = sys.argv[1:]
    state, log = Register(), os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    options = {"listen": own, "join": contacts, "settings": {"primary.expect": len(contacts)}}
    with layerkit.open("replicated", state=state, on_message=state.apply, **options) as channel:
        threading.Thread(target=work, args=[channel, log, f"{os.getpid()}b"], daemon=True).start()
        work(channel, log, f"{os.getpid()}a")
