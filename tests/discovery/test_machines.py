"""Folders on other kinds of disk and machine, which are imitated here."""

import asyncio
import errno
import json
import os
import socket
import sys
import threading

import pytest

import layerkit
from layerkit.kernel.runtime import Lease
from layerkit.net import folders, machine
from layerkit.sim import Simulation
from tests.support import eventually, posix_only


def publish(place, port, *, private=False):
    folder = folders.DiskFolder(str(place), private=private)
    folder.publish(Lease(f"127.0.0.1:{port}", frozenset({"default"})))
    return folder


def seen_by(folder):
    return sorted(int(each.address.rpartition(":")[2]) for each in folder.read().leases)


@posix_only
def test_where_locks_are_mandatory_files_are_not_locked(tmp_path, monkeypatch):
    def read(descriptor, size, real=os.read):
        if not folders._try_lock(descriptor, exclusive=False):
            raise PermissionError(errno.EACCES, "a mandatory lock")
        return real(descriptor, size)

    older = publish(tmp_path, 1)  # It locks its file, as released nodes do.
    monkeypatch.setattr(os, "read", read)
    a, b = publish(tmp_path, 2), publish(tmp_path, 3)
    assert (seen_by(a), seen_by(b)) == ([3], [2])
    locked = sorted(json.loads(each.read_text())["locked"] for each in tmp_path.iterdir())
    assert locked == [False, False, True]
    for each in (older, a, b):
        each.close()
    assert os.listdir(tmp_path) == []


@pytest.fixture
def become(tmp_path, monkeypatch):
    """Turns this into a machine without /proc, with the given name and identity."""

    def change(name, identity):
        monkeypatch.setattr(socket, "gethostname", lambda: name)
        monkeypatch.setattr(machine, "_identity", lambda: identity)
        machine.this_machine.cache_clear()

    monkeypatch.setattr(folders, "private_root", lambda: tmp_path / "private")
    monkeypatch.setattr(machine, "_BOOT_ID", tmp_path / "missing")
    yield change
    machine.this_machine.cache_clear()


@pytest.mark.parametrize(
    ("private", "before", "after", "meet"),
    [
        (True, ("home", ""), ("office", ""), True),
        (True, ("home", ""), ("office", "A"), True),  # The first is a released node.
        (False, ("home", "A"), ("office", "A"), True),
        (False, ("home", ""), ("home", "A"), True),
        (False, ("laptop", "A"), ("laptop", "B"), False),
        (False, ("home", ""), ("office", ""), False),
    ],
)
def test_a_machine_is_not_known_by_its_name_alone(become, tmp_path, private, before, after, meet):
    place = "shop" if private else tmp_path
    become(*before)
    first = publish(place, 1, private=private)
    (file,) = tmp_path.rglob("*.json")
    fields = json.loads(file.read_text())
    assert (fields["format"], fields["kernel"], fields["network"]) == (1, before[0], before[0])
    become(*after)
    second = publish(place, 2, private=private)
    assert seen_by(second) == ([1] if meet else [])
    first.close()
    second.close()


def test_a_hung_disk_holds_up_neither_open_nor_close(tmp_path, monkeypatch):
    def hang(folder, real=folders.DiskFolder._prepare):
        threads.add(threading.current_thread())
        assert recovered.wait(60)
        real(folder)

    async def main():
        abandoned = await layerkit.aio.open("cluster", join=f"dir:{tmp_path}")
        await abandoned.close(0)
        async with layerkit.aio.Node(join=f"dir:{tmp_path}") as node:
            channels = [node.open("cluster", name=name) for name in ("a", "b")]
            with pytest.raises(TimeoutError):
                await channels[0].ready(0.05)
            recovered.set()
            for each in channels:
                await each.ready(20)

    recovered, threads = threading.Event(), set()
    monkeypatch.setattr(folders.DiskFolder, "_prepare", hang)
    asyncio.run(main())
    eventually(lambda: not os.listdir(tmp_path))
    assert threads and threading.current_thread() not in threads


def test_the_loop_never_touches_the_folder(tmp_path):
    def audit(event, arguments):
        if is_watching and arguments and str(arguments[0]).startswith(str(tmp_path)):
            threads.add(threading.current_thread().name)

    is_watching, threads = True, set()
    sys.addaudithook(audit)
    try:
        with layerkit.Node(join=f"dir:{tmp_path}") as node:
            for name in ("a", "b"):
                node.open("tcp", name=name).ready(10)
    finally:
        is_watching = False
    assert threads == {"layerkit-worker"}


@pytest.mark.parametrize("stack", ["cluster", "tcp"])
@pytest.mark.parametrize("family", [0, 1])
def test_pods_of_a_dual_stack_name_use_their_own_family(stack, family):
    pods = [(f"10.0.0.{n}:7000", f"[fd00::{n}]:7000") for n in (1, 2)]
    sim = Simulation(seed=1)
    sim.alias("pods:7000", *pods[0])
    first = sim.open(stack, listen=pods[0][family], join="pods:7000")
    sim.run(5)
    assert first.is_ready
    sim.alias("pods:7000", *pods[0], *pods[1])
    second = sim.open(stack, listen=pods[1][family], join="pods:7000")
    sim.run(60)
    assert (first.peers, second.peers) == ([second.address], [first.address])
    assert first.notices() == second.notices() == []
