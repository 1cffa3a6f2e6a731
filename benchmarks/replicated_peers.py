"""One of three replicas: `python -m benchmarks.replicated_peers SYSTEM OWN OTHER OTHER`.

It takes commands on stdin and answers each with a line. `role` says whether it is the leader, once
there is one; `latency`, `rate` and `tasks` time operations; `recover` submits until one is applied.
"""

import asyncio
import os
import statistics
import sys
import threading
import time

VALUE = bytes(100)
UNDER_WAY = 1000


def say(value):
    print(value, flush=True)


async def layerkit_aio(own, others, stack="replicated", **more):
    import layerkit

    class Register:
        value, applied, wake_at = None, 0, None

        def apply(self, message):
            self.value = message.payload
            self.applied += 1
            if self.applied == self.wake_at:
                woken.set()

        def snapshot(self):
            return self.value

        def restore(self, snapshot):
            self.value = snapshot

    async def in_turn(count):
        for _ in range(count):
            await channel.submit(VALUE)

    async def applied(count):
        state.wake_at = count
        woken.clear()
        if state.applied < count:
            await woken.wait()

    state, woken = Register(), asyncio.Event()
    options = {"listen": own, "join": others, "state": state, "on_message": state.apply}
    async with layerkit.aio.open(stack, **options, **more) as channel:
        while line := await asyncio.to_thread(sys.stdin.readline):
            command, count = line.split()[0], int(line.split()[1])
            start = time.perf_counter()
            if command == "role":
                await channel.ready(30)
                say(int(channel.view.leader == channel.address))
            elif command == "latency":
                times = [start]
                for _ in range(count):
                    await channel.submit(VALUE)
                    times.append(time.perf_counter())
                say(statistics.median(map(float.__sub__, times[1:], times)))
            elif command == "rate":  # As PySyncObj's callbacks do, `apply` makes room for more.
                first = state.applied
                for sent in range(count):
                    if first + sent - state.applied >= UNDER_WAY:
                        await applied(first + sent - UNDER_WAY + 1)
                    await channel.send(VALUE)
                await applied(first + count)
                say(count / (time.perf_counter() - start))
            elif command == "tasks":
                await asyncio.gather(*(in_turn(count // UNDER_WAY) for _ in range(UNDER_WAY)))
                say(count / (time.perf_counter() - start))
            else:
                await channel.submit(VALUE)
                say("recovered")


def layerkit_durable(own, others):
    data = os.path.join(os.environ["BENCH_DATA"], own.replace(":", "-"))
    return layerkit_aio(own, others, "durable", data=data, settings={"raft.voters": 3})


def pysyncobj(own, others, batched=True):
    from pysyncobj import SyncObj, SyncObjConf, SyncObjException, replicated

    class Register(SyncObj):
        value = None

        @replicated
        def set(self, value):
            self.value = value

    tuning = SyncObjConf(
        autoTickPeriod=0.002,
        appendEntriesPeriod=0.01,
        appendEntriesUseBatch=batched,
        appendEntriesBatchSizeBytes=2**20,
        sendBufferSize=2**20,
        recvBufferSize=2**20,
        logCompactionMinEntries=10**9,
        logCompactionMinTime=10**9,
    )
    register = Register(own, others, tuning)
    for line in sys.stdin:
        command, count = line.split()[0], int(line.split()[1])
        start = time.perf_counter()
        if command == "role":
            while register.getStatus()["leader"] is None:
                time.sleep(0.01)
            say(int(register.getStatus()["leader"] == register.selfNode))
        elif command == "latency":
            times = [start]
            for _ in range(count):
                register.set(VALUE, sync=True, timeout=30)
                times.append(time.perf_counter())
            say(statistics.median(map(float.__sub__, times[1:], times)))
        elif command in ("rate", "tasks"):
            room = threading.Semaphore(UNDER_WAY)
            for _ in range(count):
                room.acquire()
                register.set(VALUE, callback=lambda *_, room=room: room.release())
            for _ in range(UNDER_WAY):
                room.acquire()
            say(count / (time.perf_counter() - start))
        else:
            while True:  # What was sent to the dead leader is lost, so it tries again and again.
                try:
                    register.set(VALUE, sync=True, timeout=0.05)
                    break
                except SyncObjException:
                    time.sleep(0.001)
            say("recovered")


def pysyncobj_unbatched(own, others):
    pysyncobj(own, others, batched=False)


if __name__ == "__main__":
    system, own, *others = sys.argv[1:]
    if (work := globals()[system](own, others)) is not None:
        asyncio.run(work)
