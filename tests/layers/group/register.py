"""A replicated register in a process of its own, and a reader of what such processes have logged.

`python -m tests.layers.group.register LOG OWN CONTACT...` reads and swaps without end. Every value
is new, and a swap returns the one before, so the log itself says in which order they took effect.
"""

import itertools
import json
import os
import random
import sys
import threading
import time

import attrs

import layerkit
from layerkit.testing import Model, Operation

#: An operation's input is the value to swap in, or None for a read. Both return the old value.
MODEL = Model(None, lambda old, new: (new or old, old), is_read=lambda new: new is None)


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
            begun[name] = attrs.evolve(begun[name], end=moment, output=value)
        else:
            begun[name] = Operation(moment, None, value)
    return list(begun.values())


if __name__ == "__main__":
    path, own, *contacts = sys.argv[1:]
    state, log = Register(), os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    options = {"listen": own, "join": contacts, "settings": {"primary.expect": len(contacts)}}
    with layerkit.open("replicated", state=state, on_message=state.apply, **options) as channel:
        threading.Thread(target=work, args=[channel, log, f"{os.getpid()}b"], daemon=True).start()
        work(channel, log, f"{os.getpid()}a")
