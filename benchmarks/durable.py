"""`durable` with three voters and syncs on, measured as `replicated` is. PySyncObj keeps its log in
memory. etcd takes part if it is on the PATH, with its defaults and one asyncio client."""

import asyncio
import contextlib
import os
import shutil
import signal
import socket
import statistics
import subprocess
import tempfile
import time

from . import replicated
from .replicated_peers import UNDER_WAY, VALUE

ROUNDS = int(os.environ.get("BENCH_ROUNDS", 3))


def sync_time(folder):
    """The median seconds that appending a block to a file and syncing it take."""
    times = []
    with open(os.path.join(folder, "probe"), "ab", buffering=0) as file:
        for _ in range(200):
            start = time.perf_counter()
            file.write(bytes(4096))
            os.fsync(file.fileno())
            times.append(time.perf_counter() - start)
    return statistics.median(times)


@contextlib.asynccontextmanager
async def etcd_group(folder):
    """The leader's process, and a client of a follower."""
    from etcd3aio import Etcd3Client

    with contextlib.ExitStack() as probes:
        sockets = [probes.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(6)]
        places = [f"127.0.0.1:{each.getsockname()[1]}" for each in sockets]
    cluster = ",".join(f"e{n}=http://{places[n + 3]}" for n in range(3))
    processes = []
    for n in range(3):
        client, peer = f"http://{places[n]}", f"http://{places[n + 3]}"
        command = ["etcd", "--name", f"e{n}", "--data-dir", tempfile.mkdtemp(dir=folder)]
        command += ["--listen-client-urls", client, "--advertise-client-urls", client]
        command += ["--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer]
        command += ["--initial-cluster", cluster]
        processes.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))
    try:
        await asyncio.sleep(3)
        async with contextlib.AsyncExitStack() as stack:
            clients = [await stack.enter_async_context(Etcd3Client([each])) for each in places[:3]]
            statuses = [await each.maintenance.status() for each in clients]
            leads = [each.leader == each.header.member_id for each in statuses]
            yield processes[leads.index(True)], clients[leads.index(False)]
    finally:
        for process in processes:
            process.kill()
            process.wait()


async def etcd_round(folder):
    from etcd3aio import EtcdError

    async def put(count):
        times = []
        for _ in range(count):
            start = time.perf_counter()
            await client.kv.put("key", VALUE)
            times.append(time.perf_counter() - start)
        return statistics.median(times)

    async def recovery(how):
        start = time.perf_counter()
        leader.send_signal(how)
        while True:  # As with PySyncObj, what was sent to the dead leader is lost.
            try:
                await client.kv.put("key", VALUE, timeout=0.05, max_attempts=1)
                return time.perf_counter() - start
            except (EtcdError, TimeoutError):
                await asyncio.sleep(0.001)

    async with etcd_group(folder) as (leader, client):
        figures = {"latency": await put(1000)}
        start = time.perf_counter()
        await asyncio.gather(*(put(15) for _ in range(UNDER_WAY)))
        figures["rate"] = figures["tasks"] = 15 * UNDER_WAY / (time.perf_counter() - start)
        figures["SIGKILL"] = await recovery(signal.SIGKILL)
    async with etcd_group(folder) as (leader, client):
        figures["SIGSTOP"] = await recovery(signal.SIGSTOP)
    return figures


def measure():
    rounds = []
    # Beside the project, since the temporary folder may be in memory, where a sync is free.
    with tempfile.TemporaryDirectory(prefix=".bench-", dir=".") as folder:
        yield "one sync of this disk", f"{sync_time(folder) * 1e3:.2f} ms", ""
        for _ in range(ROUNDS):
            os.environ["BENCH_DATA"] = tempfile.mkdtemp(dir=folder)
            figures = {"PySyncObj": replicated.one_round("pysyncobj")}
            figures["`durable`"] = replicated.one_round("layerkit_durable")
            if shutil.which("etcd"):
                figures["etcd"] = asyncio.run(etcd_round(folder))
            rounds.append(figures)
    yield from replicated.compare(rounds)
