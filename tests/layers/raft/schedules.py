"""Runs `durable` under one random schedule of faults, which a seed decides, and checks the outcome.

    python -m tests.layers.raft.schedules FIRST_SEED COUNT

Clients write, compare-and-set and read a few registers, and repeat some commands by `id` on other
members. Their history must be linearizable. After the faults end, every member must have every
acknowledged command exactly once. Raft's own invariants (figure 3.2) are checked all along.
"""

import collections
import functools
import random
import sys
from unittest import mock

import attrs

import layerkit
from layerkit import Message, events
from layerkit.events import RemoveVoter, SetVoterCount
from layerkit.layers.raft import replication, snapshots
from layerkit.layers.raft.log import SnapshotHeader
from layerkit.layers.raft.server import Role
from layerkit.layers.raft.wire import Appended, Vote
from layerkit.sim import Simulation, Wired
from layerkit.storage import keys
from layerkit.testing import Model, Operation, check_linearizable
from layerkit.toolkit import unpack

#: Simulated seconds of faults, and for which a client waits.
SECONDS, PATIENCE = 6.0, 0.8
KEYS = "xyz"
#: The faults, each with its weight.
FAULTS = {
    "partition": 3,
    "isolate_leader": 2,
    "cut": 3,
    "heal": 4,
    "freeze": 2,
    "power_cut": 4,
    "power_cut_all": 1,
    "close": 2,
    "slow_disk": 2,
    "full_disk": 1,
    "failing_disk": 1,
    "wipe": 2,
    "remove_voter": 2,
    "resize": 1,
    "step_clock": 1,
    "slow_application": 1,
    "ambush": 4,
}


def step(value, command):
    """One register: returns its new value and the output."""
    kind, _, *arguments = command
    if kind == "write":
        return arguments[0], value
    if kind == "swap" and value == arguments[0]:
        return arguments[1], value
    return value, "refused" if kind == "swap" else value


MODEL = Model(0, step, key=lambda command: command[1], is_read=lambda command: command[0] == "read")


def server_of(channel):
    return next(
        c for c in channel._core.bound.contexts if c.name == "raft"
    ).session.layer._process.server


class Registers:
    def __init__(self, trial):
        self.trial, self.values, self.applied = trial, dict.fromkeys(KEYS, 0), []

    def apply(self, message):
        name, command = message.payload
        self.trial.note_applied(len(self.applied), (name, message.view.epoch, message.time))
        self.applied.append(name)
        self.values[command[1]], output = step(self.values[command[1]], command)
        if output == "refused":
            raise layerkit.Rejected(output)
        return output

    def snapshot(self):
        return [self.values, self.applied]

    def restore(self, snapshot):
        self.trial.seen["restores"] += 1
        self.values, self.applied = snapshot


@attrs.define(eq=False)
class Process:
    address: str
    disk: str
    channel: object = None
    state: Registers = None
    epoch: int = 0


class Trial:
    def __init__(self, seed):
        self.random = draw = random.Random(seed)
        self.latency = draw.choice([0.001, 0.005, 0.02])
        self.sim = Simulation(seed, Wired(latency=self.latency, jitter=self.latency), record=False)
        self.size = draw.choice([1, 3, 3, 3, 3, 5])
        self.settings = {
            "raft.voters": self.size,
            "raft.heartbeat": 0.15,
            "raft.snapshot_after": draw.choice([500, 3000, 10**6]),
            "tcp.timeout": draw.choice([1, 8]),
        }
        disks = [f"d{n}" for n in range(self.size)]
        disks += draw.choices(disks, k=draw.choice([1, 2] if self.size == 1 else [0, 0, 1]))
        self.processes = [Process(f"n{n}:1", disk) for n, disk in enumerate(disks)]
        self.contacts = [each.address for each in self.processes]
        self.clients = 3
        self.seen = collections.Counter()
        self.history, self.acknowledged, self.order = [], set(), []
        self.leaders, self.votes, self.committed, self.logs = {}, {}, {}, {}
        #: The disk of each directory that has been seen, and the directories that are gone.
        self.disks, self.wiped = {}, set()
        #: The operator's change that is under way, and the configuration last known as committed.
        self.change, self.configuration = None, None
        self.ambushes, self.is_calm, self.commands, self.group = 0, False, 0, None

    def run(self):
        """Half of the runs behave as if commands and states were large: entries travel one at a
        time, and a snapshot has several chunks."""
        if self.random.random() < 0.5:
            return self.run_faults()
        with (
            mock.patch.multiple(
                replication, MAX_APPEND=1, MAX_IN_FLIGHT=self.random.choice([1, 400])
            ),
            mock.patch.multiple(snapshots, CHUNK=150, CHUNKS_PER_SYNC=2),
        ):
            return self.run_faults()

    def run_faults(self):
        sim, draw = self.sim, self.random
        for process in self.processes:
            sim.at(draw.uniform(0, 0.1), functools.partial(self.start, process))
        for _ in range(draw.randint(4, 16)):
            (fault,) = draw.choices(list(FAULTS), list(FAULTS.values()))
            sim.at(draw.uniform(0, SECONDS), functools.partial(self.cause, fault))
        for client in range(self.clients):
            sim.at(0.2, functools.partial(self.operate, client))
        while sim.now < SECONDS:
            sim.run(0.25)
            self.supervise()
        self.settle()
        check_linearizable(self.history, MODEL)
        self.seen["acknowledged"] = len(self.acknowledged)
        return self.seen

    def later(self, least, most, function, *arguments):
        delay = self.random.uniform(least, most)
        self.sim.at(self.sim.now + delay, functools.partial(function, *arguments))

    # Processes

    @property
    def running(self):
        return [each for each in self.processes if each.channel is not None]

    def start(self, process):
        if process.channel is not None:
            return
        # Unequal timeouts stand for clocks that drift: a deposed leader may not know it yet.
        state, timeout = Registers(self), self.random.choice([0.3, 0.3, 0.3, 1.5])
        try:
            channel = self.sim.open(
                "durable",
                listen=process.address,
                join=self.contacts,
                data=process.disk,
                state=state,
                on_message=state.apply,
                on_view=functools.partial(self.note_view, process),
                settings=self.settings | {"raft.election_timeout": timeout},
            )
        except (layerkit.StoreError, layerkit.ListenError):
            return
        process.channel, process.state, process.epoch = channel, state, 0
        self.watch(process, server_of(channel))

    def stop(self, process, channel=None):
        if process.channel is not None and channel in (None, process.channel):
            self.sim.crash(process.channel)
            process.channel = None
            self.later(0.001, self.random.choice([0.05, 1]), self.start, process)

    def supervise(self):
        """Restart what has ended or could not open, and see the operator's change through."""
        for process in self.processes:
            if process.channel is not None and process.channel._core.ended:
                failure = process.channel._app.failure
                assert failure is None or isinstance(failure, layerkit.StoreError), failure
                self.stop(process)
            elif process.channel is None and (self.is_calm or self.random.random() < 0.3):
                self.start(process)
        if self.change is not None and self.running:
            self.change(self.random.choice(self.running).channel)

    # Invariants

    def watch(self, process, server):
        def changed():
            if server.role is not Role.LEADER:
                return
            self.seen["leaders"] += 1
            self.group = self.group or server.group
            assert server.group == self.group, "a second group was founded"
            assert self.leaders.setdefault(server.term, server) is server, "two leaders in a term"
            for index, (term, when) in self.committed.items():
                is_held = index <= server.log.base or server.log.term_at(index) == term
                assert is_held or when > server.term, f"a leader lacks the committed entry {index}"
            if self.ambushes and not self.is_calm:
                self.ambushes -= 1
                self.later(0, 5 * self.latency, self.spring, process, process.channel)

        def committed():
            index, log = server.commit, server.log
            while index > log.base and index not in self.committed:
                self.committed[index] = log.term_at(index), server.term
                index -= 1
            if index > log.base:
                assert self.committed[index][0] == log.term_at(index), f"entry {index} has changed"
            if server.role is Role.LEADER:
                self.check_all_who_could_win_have(server.commit, log.term_at(server.commit))
            is_settled = server.role is Role.LEADER and log.configurations[-1][0] <= server.commit
            if is_settled and server.commit == max(self.committed):
                self.configuration = log.configuration

        def send(peer, event):
            if isinstance(event, Vote) and event.is_granted and not event.is_pre_vote:
                self.votes[server.directory] = event.term, server.peers[peer].directory
                if self.ambushes and not self.is_calm:
                    self.later(0, 2 * self.latency, self.stop, process, process.channel)
            if isinstance(event, Appended) and event.match and server.directory is not None:
                assert self.is_on_disk(process.disk, event.match), "it confirmed before its sync"
            sending(peer, event)

        def check_vote():
            self.disks[server.directory], self.logs[server.directory] = process.disk, server.log
            term, candidate = self.votes.get(server.directory, (0, None))
            is_kept = server.term > term or (server.term, server.voted_for) == (term, candidate)
            assert is_kept or not term, "a voter has forgotten its vote"

        server.on_change += [changed, check_vote]
        server.on_commit += [committed, check_vote]
        sending, server.send = server.send, send
        check_vote()

    def is_on_disk(self, name, index):
        rows, _ = self.sim.disk(name)._tables["raft"]
        if keys.encode(("log", index)) in rows:
            return True
        snapshot = rows.get(keys.encode("snapshot"))
        return snapshot and SnapshotHeader.decode(unpack(snapshot)[1]).index >= index

    def check_all_who_could_win_have(self, index, term):
        ends = {name: (log.last.term, log.last_index) for name, log in self.logs.items() if name}
        for name, end in ends.items():
            log = self.logs[name]
            if index > log.base and log.term_at(index) != term:
                backers = [each for each in ends if ends[each] <= end]
                could_win = name in log.configuration.voters
                could_win = could_win and log.configuration.is_majority(backers)
                assert not could_win, f"a voter that lacks the committed entry {index} could win"

    def note_view(self, process, view):
        assert view.epoch >= process.epoch, "the epoch went back"
        process.epoch = view.epoch

    def note_applied(self, position, command):
        if position == len(self.order):
            assert command[1:] >= self.order[-1][1:] if self.order else True, "the epoch went back"
            assert not self.order or command[2] >= self.order[-1][2], "the time went back"
            self.order.append(command)
        assert self.order[position] == command, "two replicas applied different commands"

    # Clients

    def operate(self, client):
        if self.is_calm:
            self.clients -= 1
            return
        draw, self.commands = self.random, self.commands + 1
        key, name = draw.choice(KEYS), self.commands
        known = draw.choice(self.processes).state
        expected = known.values[key] if known else 0
        command = draw.choice([("read", key), ("write", key, name), ("swap", key, expected, name)])
        self.attempt(client, name, command, self.sim.now, tries=draw.choice([1, 3]), id=None)

    def attempt(self, client, name, command, start, tries, id):
        def ended(future):
            error = future.exception()
            if isinstance(error, TimeoutError | layerkit.ChannelClosed | layerkit.StoreError):
                if tries > 1:
                    self.seen["repeats"] += 1
                    self.later(0, 0.05, self.attempt, client, name, command, start, tries - 1, id)
                    return
                self.history.append(Operation(start, None, command))
            else:
                assert error is None or isinstance(error, layerkit.Rejected), error
                output = str(error) if error else future.result()
                output = state.values[command[1]] if command[0] == "read" else output
                self.history.append(Operation(start, self.sim.now, command, output))
                if command[0] != "read":
                    self.acknowledged.add(name)
            self.later(0.001, 0.25, self.operate, client)

        usable = [each for each in self.running if not each.channel._core.closing]
        usable = [each for each in usable if not each.channel._core.ended]
        if not usable:
            self.later(0.05, 0.1, self.attempt, client, name, command, start, tries, id)
            return
        process = self.random.choice(usable)
        id, state = id or (str(name) if tries > 1 else None), process.state
        is_read = command[0] == "read"
        call = events.Sync() if is_read else events.Submit(Message([name, command]), id=id)
        self.begin(process.channel, call, ended)

    def begin(self, channel, call, ended):
        """A future swallows what its callbacks raise, so `ended` runs from the clock. A frozen
        process that is then killed never answers, which its client sees as a timeout."""

        def once(future):
            if not is_over:
                is_over.append(True)
                self.sim.at(self.sim.now, lambda: ended(future))

        def give_up():
            if not is_over and not future.done():
                lost = type(future).__mro__[1]()
                lost.set_exception(TimeoutError())
                once(lost)

        is_over = []
        future = channel.start(call, timeout=PATIENCE)
        future.add_done_callback(once)
        self.sim.at(self.sim.now + PATIENCE + 0.01, give_up)

    # Faults

    def cause(self, fault):
        if self.running and getattr(self, fault)(self.random.choice(self.running)) is not False:
            self.seen[fault] += 1

    def some(self):
        return self.random.sample(self.running, self.random.randint(1, len(self.running)))

    def partition(self, _):
        self.sim.partition([each.channel for each in self.some()])
        self.later(0.3, 2, self.sim.heal)

    def isolate_leader(self, _):
        leading = [p.channel for p in self.running if server_of(p.channel).role is Role.LEADER]
        self.sim.partition(leading)
        self.later(0.3, 2, self.sim.heal)

    def cut(self, process):
        for other in self.some():
            ends = self.random.sample([process.channel, other.channel], 2)
            if other is not process:
                self.sim.cut(*ends)
        self.later(0.3, 2, self.sim.heal)

    def heal(self, _):
        self.sim.heal()

    def freeze(self, process):
        self.sim.freeze(process.channel, self.random.uniform(0.05, 1.5))

    def power_cut(self, _):
        for each in self.some():
            self.stop(each)

    def power_cut_all(self, _):
        for each in self.running:
            self.stop(each)

    def close(self, process):
        process.channel.close(0.5)

    def slow_disk(self, process):
        for each in self.some():
            self.sim.disk(each.disk).slow(self.random.choice([0.02, 0.1, 0.5]))
            self.later(0.3, 3, self.sim.disk(each.disk).repair)

    def full_disk(self, process):
        self.sim.disk(process.disk).fill(self.random.randrange(500))
        self.later(0.3, 1.5, self.sim.disk(process.disk).repair)

    def failing_disk(self, process):
        self.sim.disk(process.disk).fail()
        self.later(0.3, 1.5, self.sim.disk(process.disk).repair)

    def step_clock(self, process):
        self.sim.step_clock(process.channel, self.random.uniform(-100, 100))

    def slow_application(self, process):
        self.sim.slow(process.channel, 0.05)
        self.later(0.3, 1.5, self.sim.slow, process.channel, 0)

    def ambush(self, _):
        """Strike the next few leaders just after their elections, and voters just after voting."""
        self.ambushes = self.random.randint(1, 4)
        for each in self.running:
            if server_of(each.channel).role is Role.LEADER:
                self.spring(each, each.channel)

    def spring(self, process, channel):
        if process.channel is channel and not self.is_calm:
            self.sim.partition([channel])
            self.later(0, 0.05, self.stop, process, channel)
            self.later(0.05, 0.8, self.sim.heal)

    # The operator, who loses or removes one voter at a time, and only of three or more.

    def wipe(self, process):
        if not self.may_change():
            return False
        gone = [each for each in self.configuration.voters if self.disks[each] == process.disk]
        self.replace_disk(process.disk)
        if gone:
            self.remove(gone[0])

    def remove_voter(self, _):
        if not self.may_change():
            return False
        self.remove(self.random.choice(self.configuration.voters))

    def resize(self, process):
        """Add a machine, and give it a vote."""
        if self.configuration is None or self.change is not None or len(self.processes) > 5:
            return False
        count, number = self.configuration.size + 1, len(self.processes)
        self.processes.append(Process(f"n{number}:1", f"d{number}"))
        self.settings["raft.voters"] = count  # With 1, it could found a group of its own.
        self.insist(lambda: SetVoterCount(count), lambda: None)

    def may_change(self):
        known = self.configuration
        is_whole = known and len(known.voters) == known.size >= 3
        return is_whole and self.change is None and not self.wiped & {*known.voters}

    def replace_disk(self, disk):
        for each in self.processes:
            if each.disk == disk:
                self.stop(each)
        self.wiped |= {directory for directory, its in self.disks.items() if its == disk}
        self.sim.disk(disk).wipe()

    def remove(self, directory):
        def removed():
            if directory not in self.wiped:
                self.replace_disk(self.disks[directory])

        self.insist(lambda: RemoveVoter(directory), removed)

    def insist(self, make_call, then):
        def ended(future):
            if future.exception() is None and self.change is change:
                self.change = None
                self.seen["voter_changes"] += 1
                then()

        def change(channel):
            if not (channel._core.closing or channel._core.ended):
                self.begin(channel, make_call(), ended)

        self.change = change

    # The end

    def settle(self):
        def is_settled():
            ready = [each for each in self.running if each.channel.is_ready]
            return len(ready) == len(self.processes) and self.change is None

        sim, self.is_calm = self.sim, True
        sim.heal()
        for each in self.processes:
            sim.disk(each.disk).repair()
        while self.clients or not is_settled():
            obstacles = [
                (p.address, p.channel.stats()["raft"]) for p in self.running if sim.now > 30
            ]
            assert not obstacles, f"the group did not recover: {obstacles}"
            sim.run(0.25)
            self.supervise()
        for process in self.processes:
            process.channel.sync(timeout=30)
            applied = process.state.applied
            assert len(set(applied)) == len(applied), "a command was applied twice"
            assert self.acknowledged <= set(applied), "an acknowledged command was lost"
            for key, value in process.state.values.items():
                self.history.append(Operation(sim.now, sim.now, ("read", key), value))
            sim.run(0.001)


def search(seeds):
    """Run these schedules, and return the sums of what happened in them."""
    seen = collections.Counter()
    for seed in seeds:
        try:
            seen += Trial(seed).run()
        except Exception as error:
            error.add_note(f"in the schedule of seed {seed}")
            raise
        seen["schedules"] += 1
    return seen


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    print(dict(search(range(first, first + count))))
