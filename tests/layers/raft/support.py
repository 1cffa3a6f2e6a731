"""A state machine and a simulated group, for the stories about `durable`."""

import layerkit
from layerkit.sim import Simulation, Wired


class Journal:
    """Keeps each payload, and answers with its position. It refuses "no", and fails on "boom"."""

    def __init__(self):
        self.payloads, self.messages, self.restores = [], [], 0

    def apply(self, message):
        if message.payload == "no":
            raise layerkit.Rejected("not that")
        if message.payload == "boom":
            raise KeyError("boom")
        self.payloads.append(message.payload)
        self.messages.append(message)
        return len(self.payloads)

    def snapshot(self):
        return self.payloads

    def restore(self, snapshot):
        self.payloads, self.restores = snapshot, self.restores + 1


class Group:
    """Members are named by letters. By default each has a directory of its own name."""

    def __init__(self, names="abc", voters=3, seed=0, **settings):
        self.sim = Simulation(seed, Wired(latency=0.002, bandwidth=1e9))
        self.contacts = [f"{name}:1" for name in names]
        self.settings = {"raft.voters": voters} | {f"raft.{k}": v for k, v in settings.items()}
        self.channels, self.states = {}, {}

    def __getitem__(self, name):
        return self.channels[name]

    def open(self, name, data=None, state=None, **options):
        state = self.states[name] = state or Journal()
        given = {"join": self.contacts, "settings": self.settings, "data": data or name} | options
        self.channels[name] = self.sim.open(
            "durable", listen=f"{name}:1", state=state, on_message=state.apply, **given
        )
        return self.channels[name]

    def start(self, names="abc", data=None):
        for channel in [self.open(name, data) for name in names]:
            channel.ready()
        return self

    def crash(self, names):
        for name in names:
            self.sim.crash(self.channels.pop(name))

    def raft(self, name):
        return self[name].stats()["raft"]

    @property
    def leader(self):
        leading = [name for name in self.channels if self.raft(name)["role"] == "leader"]
        return max(leading, key=lambda name: self.raft(name)["term"])

    @property
    def followers(self):
        return [name for name in self.channels if name != self.leader]

    def payloads(self, name):
        self[name].sync()
        return self.states[name].payloads
