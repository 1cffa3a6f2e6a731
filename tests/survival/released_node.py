"""Runs nodes for another process, of this version or of a release.

Each line of stdin is a Python literal `(channel, method, arguments)`, and is answered by a line
`(succeeded, value)`. The methods are those of `Nodes`.
"""

import ast
import sys
from pathlib import Path

from ruamel.yaml import YAML

import layerkit


class Nodes:
    def __init__(self):
        self.channels = {}

    def home(self, _):
        return str(Path(layerkit.__file__).parent.parent)

    def open(self, name, stack, secure, options):
        """The stack is this version's own, with `secure` just above its transport if asked."""
        if secure:
            path = Path(self.home(None), "stacks", f"{stack}.yaml")
            *upper, transport = YAML(typ="safe").load(path)["layers"]
            stack = [*upper, {"secure": {"secret": "a secret that is long enough"}}, transport]
        if options.pop("doubles", False):
            options["on_request"] = lambda request: 2 * request.payload
        self.channels[name] = layerkit.open(stack, **options)
        return self.channels[name].address

    def subscribe(self, name, topic, where):
        self.channels[name].subscribe(topic, where)

    def ready(self, name):
        self.channels[name].ready(timeout=30)

    def send(self, name, payload, options):
        self.channels[name].send(payload, timeout=30, **options)

    def send_all(self, name, messages, options):
        for payload, topic, key in messages:
            self.channels[name].send(payload, topic=topic, key=key, timeout=30, **options)

    def request(self, name, payload, to):
        return self.channels[name].request(payload, to=to, timeout=30)

    def received(self, name):
        """What has arrived since the last call."""
        found = []
        try:
            while True:
                message = self.channels[name].receive(timeout=0)
                found.append((message.payload, message.topic, message.key, message.source))
        except TimeoutError:
            return found

    def drops(self, name):
        return [why for each in self.channels[name].stats().values() for why in each["dropped"]]

    def notices(self, name):
        return [(type(each).__name__, str(each)) for each in self.channels[name].notices()]

    def close(self, name, timeout):
        return self.channels.pop(name).close(timeout)


if __name__ == "__main__":
    nodes = Nodes()
    for line in sys.stdin:
        name, method, arguments = ast.literal_eval(line)
        try:
            answer = True, getattr(nodes, method)(name, *arguments)
        except Exception as error:
            answer = False, repr(error)
        print(ascii(answer), flush=True)
