"""Programs for `test_gevent.py`. Each runs in a process of its own, which gevent has patched."""

import sys

if "late" in sys.argv:  # As under gunicorn's --preload.
    import layerkit.frontends.blocking

from gevent import monkey

monkey.patch_all()

import asyncio
import os
import socket
import tempfile
import time

import attrs
import gevent
import pytest

import layerkit

block_thread = monkey.get_original("time", "sleep")


def channels_work_together(folder):
    heard = []
    with (
        layerkit.open("cluster", join=f"dir:{folder}", on_request=lambda m: m.payload + 1) as a,
        layerkit.open("cluster", join=f"dir:{folder}", on_message=heard.append) as b,
    ):
        b.ready(20)
        with pytest.raises(RuntimeError):  # Django asks this before each query.
            asyncio.get_running_loop()
        assert asyncio.run(asyncio.sleep(0, "ran")) == "ran"
        calls = [gevent.spawn(b.request, n, to=a.address, timeout=20) for n in range(50)]
        assert [each.get() for each in calls] == list(range(1, 51))
        for _ in range(3000):
            a.send(bytes(1000))
        while len(heard) < 3000:
            time.sleep(0.01)
    assert os.listdir(folder) == []


def a_join_function_can_use_the_applications_sockets(_):
    with layerkit.open("udp") as a:
        ours, theirs = socket.socketpair()
        gevent.spawn_later(0.05, theirs.send, a.address.encode())
        with layerkit.open("udp", join=lambda: ours.recv(100).decode()) as b:
            b.send("hello")
            assert a.receive(20).payload == "hello"


@attrs.define
class Save(layerkit.Call):
    value: int


@attrs.define
class Saver(layerkit.Layer):
    """Does slow work, stores the value, and answers with the one before."""

    @layerkit.down(Save)
    def save(self, call, ctx):
        def store(_):
            before = ctx.store.get("value")
            ctx.store.write(put={"value": call.value}, then=lambda: call.succeed(before))

        ctx.work(lambda: block_thread(0.3), store)
        return layerkit.STOP


def work_and_disks_hold_up_no_greenlet(folder):
    for value, before in ((1, None), (2, 1)):
        with layerkit.open([Saver, "tcp"], data=folder) as channel:
            saving, turns = channel.start(Save(value)), 0
            while not saving.done():
                time.sleep(0.005)
                turns += 1
            assert (saving.result(), turns > 5) == (before, True)


def a_forked_child_leaves_the_node_to_its_parent(folder):
    with layerkit.open("cluster", join=f"dir:{folder}") as parent:
        parent.ready(20)
        if not (child := os.fork()):
            with pytest.raises(layerkit.LayerkitError, match="before a fork"):
                parent.send("inherited")
            with layerkit.open("cluster", join=f"dir:{folder}") as own:
                own.ready(20)
                time.sleep(1.1)  # The parent's timers come due.
                own.send("from the child")
            os._exit(0)
        assert parent.receive(20).payload == "from the child"
        assert os.waitpid(child, 0)[1] == 0


def the_end_of_the_program_flushes(_):
    layerkit.open("tcp", join=sys.argv[1]).send("last words")


for program in (
    channels_work_together,
    a_join_function_can_use_the_applications_sockets,
    work_and_disks_hold_up_no_greenlet,
    a_forked_child_leaves_the_node_to_its_parent,
    the_end_of_the_program_flushes,
):
    with tempfile.TemporaryDirectory() as temporary:
        program(temporary)
