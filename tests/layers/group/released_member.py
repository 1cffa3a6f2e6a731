"""Runs members of groups for another process, using only what every release with groups offers.

Each line of stdin is a Python literal `(member, method, arguments)`, and is answered by a line
`(succeeded, value)`. The methods are those of `Members`.
"""

import ast
import sys
from pathlib import Path

import layerkit
from layerkit import events


class Log:
    """Each entry has the epoch in which it was applied, so members must agree on that too."""

    def __init__(self):
        self.entries = []

    def apply(self, message):
        self.entries.append([message.payload, message.view.epoch])
        return len(self.entries)

    def snapshot(self):
        return self.entries

    def restore(self, entries):
        self.entries = entries


class Members:
    def __init__(self):
        self.channels, self.logs = {}, {}

    def home(self, _):
        return str(Path(layerkit.__file__).parent.parent)

    def open(self, name, stack, options):
        log = self.logs[name] = Log()
        state = {} if stack == "group" else {"state": log}
        self.channels[name] = layerkit.open(stack, on_message=log.apply, **state, **options)
        return self.channels[name].address

    def ready(self, name):
        self.channels[name].ready(30)

    def submit(self, name, payload):
        return self.channels[name].submit(payload)

    def reset(self, name):
        self.channels[name].signal(events.Reset())

    def view(self, name):
        view = self.channels[name].view
        return {"size": len(view.members), "epoch": view.epoch, "leader": view.leader}

    def entries(self, name):
        return self.logs[name].entries

    def trouble(self, name):
        """The kinds of its notices, and the reasons for its drops."""
        channel = self.channels[name]
        drops = [why for each in channel.stats().values() for why in each["dropped"]]
        return [type(each).__name__ for each in channel.notices()] + drops

    def close(self, name):
        return self.channels.pop(name).close()


if __name__ == "__main__":
    members = Members()
    for line in sys.stdin:
        name, method, arguments = ast.literal_eval(line)
        try:
            answer = True, getattr(members, method)(name, *arguments)
        except Exception as error:
            answer = False, repr(error)
        print(ascii(answer), flush=True)
