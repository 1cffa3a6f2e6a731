"""Checks that need real sockets, written once for the three APIs.

    python -m tests.faults.machine API CHECK STACK...

`test_machines.py` runs each in a process and a network namespace of its own, in which the check may
rearrange the interfaces and the process's limits as it likes.
"""

import asyncio
import contextlib
import errno
import inspect
import itertools
import logging
import os
import resource
import select
import socket
import socketserver
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from cryptography import x509

import layerkit
from layerkit import notices
from layerkit.net import datagrams
from tests.layers.transport.test_tls import issue
from tests.support import layers_of

SECURE = {"secure": {"secret": "correct horse, battery staple"}}
ports = itertools.count(4000)


class Api:
    """One of the APIs, with everything made awaitable."""

    def __init__(self, open, sleep):
        self._open, self.sleep, self._channels = open, sleep, []

    async def open(self, stack, **options):
        channel = await done(self._open(stack, **options))
        self._channels.append(channel)
        await done(channel.subscribe())
        return channel

    async def close(self):
        while self._channels:
            await done(self._channels.pop().close(0))

    async def notice(self, channel, words):
        """Wait for a notice that has these words."""
        seen = []
        for _ in range(1000):
            seen += channel.notices()
            if found := [each for each in seen if words in str(each)]:
                return found[0]
            await done(self.sleep(0.01))
        raise AssertionError(f"no notice says {words!r}: {seen}")


async def done(result):
    return await result if inspect.isawaitable(result) else result


async def reaches(sender, receiver, payload="hello"):
    await done(receiver.ready(20))
    await done(sender.send(payload))
    assert (await done(receiver.receive(20))).payload == payload


def shell(commands):
    subprocess.run(commands, shell=True, check=True)


def cable(name, *addresses, up=True):
    shell(f"ip link add {name} type veth peer name {name}p")
    for address in addresses:
        shell(f"ip address add {address} dev {name}" + " nodad" * (":" in address))
    if up:
        shell(f"ip link set {name} up && ip link set {name}p up")


def uses_udp(stack):
    return "udp" in str(layers_of(stack)[-1])


async def contacts(api, stacks):
    """One list for all, in which the seed is named in several ways."""
    cable("wired", "10.9.0.1/24")
    for stack, secure in itertools.product(stacks, (False, True)):
        *upper, transport = layers_of(stack)
        layers, port = [*upper, *[SECURE] * secure, transport], next(ports)
        join = [f"localhost:{port}", f"127.0.0.1:{port}"]
        seed = await api.open(layers, listen=f"0.0.0.0:{port}", join=join)
        await done(seed.ready(5))
        await reaches(seed, await api.open(layers, join=join))
        await api.close()
        if uses_udp(stack):
            continue
        # No node knows that the forwarder's address is its own.
        with forwarder(next(ports), port := next(ports)) as join:
            seed = await api.open(layers, listen=f"127.0.0.1:{port}", join=join)
            await done(seed.ready(5))
            await reaches(seed, await api.open(layers, join=join))
            await api.close()


@contextlib.contextmanager
def forwarder(outer, inner):
    """Passes the connections for one port of loopback on to another."""

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            with (
                contextlib.suppress(OSError),
                socket.create_connection(("127.0.0.1", inner)) as far,
            ):
                other = {far: self.request, self.request: far}
                while data := (ready := select.select(other, [], [])[0][0]).recv(65536):
                    other[ready].sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", outer), Relay) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"127.0.0.1:{outer}"
        server.shutdown()


async def interfaces(api, stacks):
    cable("off", "10.1.0.1/24", up=False)
    cable("unplugged", "10.2.0.1/24", up=False)
    shell("ip link set unplugged up")
    cable("wifi", "10.3.0.1/24", "fe80::1/64")
    for stack in stacks:
        # There is no default route, as in an ad hoc network.
        for group in ("239.1.2.3:9", "255.255.255.255:9") if uses_udp(stack) else (None,):
            options = {"listen": "0.0.0.0:0", "settings": {"udp.group": group} if group else {}}
            first = await api.open(stack, **options)
            assert first.address.startswith("10.3.0.1:")
            await reaches(first, await api.open(stack, join=first.address, **options))
            assert not [each for each in first.notices() if isinstance(each, notices.Unreachable)]
            await api.close()
        # The zone that a peer announces may mean nothing on this machine.
        port = next(ports)
        listen, advertise = f"[fe80::1%wifi]:{port}", f"[fe80::1%theirs0]:{port}"
        first = await api.open(stack, listen=listen, advertise=advertise)
        await reaches(first, await api.open(stack, listen="[fe80::1%wifi]:0", join=advertise))
        await api.close()

    for group in ("239.1.2.3:9", "255.255.255.255:9"):
        options = {"listen": "0.0.0.0:0", "settings": {"udp.group": group}}
        await reaches(await api.open(["udp"], **options), await api.open(["udp"], **options))
    cable("wired", "10.4.0.1/24")
    shell("ip route add default dev wired")
    assert (await api.open("tcp", listen="0.0.0.0:0")).address.startswith("10.4.0.1:")

    shell("ip route del default")
    shouter = await api.open(["udp"], listen="0.0.0.0:0", settings={"udp.group": "10.3.0.255:9"})
    shell("ip link set wifi down")
    await done(shouter.send("into the void"))
    await api.notice(shouter, f"cannot reach 10.3.0.255:9: {os.strerror(errno.ENETUNREACH)}")
    for listen, cure in (("[fe80::1]:0", "name its interface"), ("[fe80::1%no]:0", "no interface")):
        try:
            await api.open("udp", listen=listen)
        except layerkit.LayerkitError as error:
            assert cure in str(error)
        else:
            raise AssertionError(listen)


async def buffers(api, stacks):
    """Small socket buffers do not stall on loopback. A full one is waited for, then reported."""
    for stack in stacks:
        first = await api.open(stack)
        size = 50_000 if stack.startswith("dsr") else 1_000_000  # It took minutes with stalls.
        await reaches(first, await api.open(stack, join=first.address), bytes(size))
        await api.close()

    shell("tc qdisc add dev lo root tbf rate 40mbit burst 70kb limit 20mb")
    datagrams.BUFFER = 8192 * 8
    for stack in [each for each in stacks if uses_udp(each)]:
        first = await api.open(stack)
        second = await api.open(stack, join=first.address)
        await done(second.ready(20))
        for _ in range(10):
            await done(first.send(bytes(40_000)))
        for _ in range(10):
            await done(second.receive(20))
        assert first.notices() == []
        await api.close()

    datagrams.MAX_WAITING = 100_000
    first, second = await api.open(["udp"]), await api.open(["udp"])
    for _ in range(200):
        await done(first.send(bytes(10_000), to=second.address))
    assert isinstance(await api.notice(first, "slower than the sender"), notices.LocalFault)
    assert first.stats()["udp"]["dropped"].keys() == {"send_buffer_full"}


@contextlib.contextmanager
def no_descriptors():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (200, limits[1]))
    hoard = []
    with contextlib.suppress(OSError):
        while True:
            hoard.append(os.dup(0))
    try:
        yield
    finally:
        for each in hoard:
            os.close(each)
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


async def descriptors(api, stacks):
    logged = []
    handler = logging.Handler()
    handler.emit = lambda record: logged.append(record.getMessage())
    logging.getLogger("layerkit").addHandler(handler)
    logging.getLogger("layerkit").setLevel(logging.DEBUG)
    for stack in [each for each in stacks if not uses_udp(each)]:
        listener = await api.open(stack)
        host, port = listener.address.split(":")
        with socket.socket() as caller, no_descriptors():
            caller.connect((host, int(port)))
            assert isinstance(await api.notice(listener, "file descriptors"), notices.LocalFault)
        assert listener.stats()["tcp"]["dropped"]["no_descriptors"]
        await reaches(listener, await api.open(stack, join=listener.address))
        await api.close()
    assert any(line.startswith("Twisted: EMFILE") for line in logged)

    dialler, other = await api.open("tcp"), await api.open("tcp")
    with no_descriptors():
        await done(dialler.send("hello", to=other.address))
        await api.notice(dialler, "this process has run out of file descriptors")


async def certificates(api, stacks):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def tls(name):
            files = {"certificate": f"{name}.pem", "key": f"{name}.key", "authority": "ours.pem"}
            return {f"tcp.{setting}": folder / file for setting, file in files.items()}

        root = issue(folder, "root")
        ours, sibling = (issue(folder, name, root, authority=True) for name in ("ours", "sibling"))
        issue(folder, "member", ours)
        issue(folder, "outsider", sibling)
        issue(folder, "server", ours, purposes=[x509.ExtendedKeyUsageOID.SERVER_AUTH])
        for stack in [each for each in stacks if not uses_udp(each)]:
            issue(folder, "renewed", ours, days=-0.5)
            first = await api.open(stack, settings=tls("renewed"))
            second = await api.open(stack, settings=tls("member"), join=first.address)
            await api.notice(first, "alert")
            if stack == "tcp":
                await api.notice(second, "certificate has expired, for 'CN=renewed'")
            (folder / "renewed.key").write_text("halfway through")
            await api.notice(first, "the earlier TLS files stay in use")
            issue(folder, "renewed", ours)
            await reaches(first, second)
            for name, reason in (("outsider", "unable to get local issuer"), ("server", "purpose")):
                await api.open(stack, settings=tls(name), join=first.address)
                assert isinstance(await api.notice(first, reason), notices.Refused)
            await api.close()


async def run(api, check, stacks):
    try:
        await globals()[check](api, stacks)
    finally:
        await api.close()


def main(name, check, *stacks):
    if subprocess.run(["ip", "link", "show", "up"], capture_output=True, check=True).stdout:
        sys.exit("this must run in a new network namespace")
    shell("ip link set lo up")
    if name == "tx":
        from twisted.internet import task

        def start(reactor):
            def open(stack, **options):
                return layerkit.tx.open(reactor, stack, **options)

            return run(Api(open, lambda seconds: task.deferLater(reactor, seconds)), check, stacks)

        task.react(start)
    elif name == "aio":
        asyncio.run(run(Api(layerkit.aio.open, asyncio.sleep), check, stacks))
    else:
        asyncio.run(run(Api(layerkit.open, time.sleep), check, stacks))


if __name__ == "__main__":
    main(*sys.argv[1:])
