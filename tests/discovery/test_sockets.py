"""Sources of contacts on real sockets, folders and processes."""

import contextlib
import json
import os
import re
import socket
import subprocess
import sys
import tempfile
import threading
import time

import pytest

import layerkit
from layerkit.net import folders
from tests.faults.apis import on
from tests.support import (
    ROOT,
    SOAK,
    WINDOWS,
    Process,
    cli,
    drops,
    eventually,
    free_address,
    posix_only,
)

FORMS = ["local", "dir", "range"]


@pytest.fixture(autouse=True)
def own_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", None)


def free_range(count):
    while True:
        first = int(free_address().rpartition(":")[2])
        with contextlib.suppress(OSError):
            for port in range(first, first + count):
                socket.create_server(("127.0.0.1", port)).close()
            return f"127.0.0.1:{first}-{first + count - 1}"


def arguments(form, tmp_path, count=4):
    if form == "range":
        return dict.fromkeys(["listen", "join"], free_range(count))
    return {"join": "local:shop" if form == "local" else f"dir:{tmp_path / 'shared' / 'shop'}"}


@pytest.fixture
def shop(tmp_path):
    (tmp_path / "shop").mkdir()
    return tmp_path / "shop"


@pytest.mark.parametrize("form", [*FORMS, "function"])
@on()
async def test_each_form_behind_each_api(api, form, tmp_path):
    nodes, threads = [], set()

    def registry():
        threads.add(threading.current_thread().name)
        return [each.address for each in nodes]

    options = {"join": registry} if form == "function" else arguments(form, tmp_path)
    for _ in range(3):
        nodes.append(await api.open("gossip", **options))
        await api.wait(nodes[-1].ready(10))
    await api.wait(nodes[-1].send("hello"))
    for node in nodes[:-1]:
        assert (await api.wait(node.receive(10))).payload == "hello"
    assert [each.notices() for each in nodes] == [[]] * 3
    assert threads <= {"layerkit-worker"}


@pytest.mark.parametrize("form", ["local", "range"])
def test_run_takes_sources(form, tmp_path):
    flags = [f"--{name}={value}" for name, value in arguments(form, tmp_path).items()]
    with Process("udp", *flags, "--count", 1) as reader:
        assert reader.address
        assert cli("run", "udp", *flags, "--exit", input=b"hello\n").returncode == 0
        assert (reader.wait(), reader.lines) == (0, ["hello"])


MEMBER = """
import json, sys, time
import layerkit
layerkit.open(sys.argv[1]).close()  # The clock is to start at opening, not at importing.
def others():
    known = channel.view.members if sys.argv[1] == "cluster" else channel.peers
    return [each for each in known if each != channel.address]
print(flush=True)
for line in sys.stdin:
    start, options = json.loads(line)
    time.sleep(max(start - time.time(), 0))
    with layerkit.open(sys.argv[1], **options) as channel:
        channel.ready(20)
        while len(others()) < 7 and time.time() < start + 20:
            time.sleep(0.01)
        print(json.dumps([time.time() - start, channel.address, others()]), flush=True)
        sys.stdin.readline()
    print(flush=True)
"""


@pytest.mark.parametrize("stack", ["cluster", "gossip", "tcp", "udp"] if SOAK else ["cluster"])
def test_eight_processes_that_open_at_the_same_instant_see_each_other(stack, tmp_path):
    """A busy machine is slow, so only the soak holds them to the two seconds."""

    def exchange(line):
        for each in members:
            print(line, file=each.stdin, flush=True)
        return [each.stdout.readline() for each in members]

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": ROOT}
    with contextlib.ExitStack() as running:
        command = [sys.executable, "-c", MEMBER, stack]
        members = [running.enter_context(subprocess.Popen(command, **pipes)) for _ in range(8)]
        for each in members:
            running.callback(each.kill)
            each.stdout.readline()
        for form in FORMS:
            times = []
            for _ in range(50 if SOAK else 2):
                options = arguments(form, tmp_path, count=10)
                reports = list(map(json.loads, exchange(json.dumps([time.time() + 0.05, options]))))
                everyone = sorted(address for _, address, _ in reports)
                assert [sorted([me, *peers]) for _, me, peers in reports] == [everyone] * 8
                times.append(max(seconds for seconds, _, _ in reports))
                exchange("")
            print(
                f"{stack}, {form}: median {sorted(times)[len(times) // 2]:.2f} s, {max(times)=:.2f}"
            )
            assert max(times) < (2 if SOAK else 20)


# Ranges


@pytest.mark.parametrize("stack", ["tcp", "udp"])
def test_a_range_skips_a_strangers_port_and_says_when_it_is_full(stack):
    ports = free_range(3)
    first = int(ports.rpartition(":")[2].partition("-")[0])
    with socket.socket(type=socket.SOCK_STREAM if stack == "tcp" else socket.SOCK_DGRAM) as other:
        other.bind(("127.0.0.1", first))
        if stack == "tcp":
            other.listen()
        with (
            layerkit.open(stack, listen=ports, join=ports) as a,
            layerkit.open(stack, listen=ports, join=ports.replace("127.0.0.1", "localhost")) as b,
        ):
            assert (a.address, b.address) == (f"127.0.0.1:{first + 1}", f"127.0.0.1:{first + 2}")
            with pytest.raises(layerkit.ListenError, match=f"{ports}: all 3 ports are in use"):
                layerkit.open(stack, listen=ports)
            for node in (a, b):
                node.ready(10)
            assert (a.peers, b.peers) == ([b.address], [a.address])


def test_a_port_that_speaks_another_protocol_is_told_of_once():
    def serve():
        with contextlib.suppress(OSError):
            while True:
                with server.accept()[0] as connection:
                    connection.recv(1000)
                    connection.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        port = server.getsockname()[1]
        with layerkit.open("tcp", join=f"127.0.0.1:{port}-{port}") as node:
            node.ready(10)
            eventually(lambda: node.stats()["tcp"]["probes"] >= 4)
            told = [str(each) for each in node.notices()]
        if not WINDOWS:  # There, closing is enough to end `accept`.
            server.shutdown(socket.SHUT_RDWR)
    assert told == [f"cannot reach 127.0.0.1:{port}: it does not speak layerkit"]


# Folders


def test_the_local_folder_is_private_and_is_left_empty():
    with layerkit.open("tcp", join="local:shop"):
        folder = folders.private_root() / "shop"
        modes = [each.stat().st_mode & 0o777 for each in (folder.parent, folder)]
        assert WINDOWS or modes == [0o700] * 2
        assert len(os.listdir(folder)) == 1
    assert os.listdir(folder) == []


@posix_only
@pytest.mark.parametrize("level", ["", "shop"])
@pytest.mark.parametrize("fault", ["can be written by other users", "another user", "is a link"])
def test_a_local_folder_that_is_not_private_is_refused(fault, level, tmp_path, monkeypatch):
    if fault == "another user":
        monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    folder = folders.private_root() / level
    folder.parent.mkdir(mode=0o700, exist_ok=True)
    if fault == "is a link":
        folder.symlink_to(tmp_path)
    else:
        folder.mkdir(mode=0o700)
        folder.chmod(0o700 if fault == "another user" else 0o770)
    with pytest.raises(layerkit.ConfigError, match=f"join: cannot use local:shop: .*{fault}"):
        layerkit.open("tcp", join="local:shop")
    assert not list(tmp_path.rglob("*.json"))


def test_a_folder_that_cannot_be_written_is_an_error(shop):
    (shop / "file").touch()
    shop.chmod(0o500)
    cases = {shop / "file": "it is not a folder", shop / "file" / "below": "Not a directory"}
    if WINDOWS:
        del cases[shop / "file" / "below"]  # Its message differs between versions.
    elif os.geteuid():
        cases[shop] = "Permission denied"
    for path, cause in cases.items():
        with pytest.raises(
            layerkit.ConfigError, match=re.escape(f"cannot use dir:{path}: {cause}")
        ):
            layerkit.open("tcp", join=f"dir:{path}")


def plant(shop, number, content, age=0, suffix="json"):
    path = shop / f"layerkit-{number:016x}.{suffix}"
    path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
    os.utime(path, (time.time() - age,) * 2)
    return path


def elsewhere(address="elsewhere.invalid:1"):
    """The file of a node on another machine."""
    return {"address": address, "channels": ["default"], "kernel": "k", "network": "n"}


def test_junk_and_stale_files_are_ignored_and_counted_once(shop):
    whole = json.dumps(elsewhere()).encode()
    junk = [b"", whole[:30], b"\xff\x00", b"[" * 100_000, [], elsewhere("nonsense")]
    for number, content in enumerate([*junk, elsewhere() | {"channels": [[]]}]):
        plant(shop, number, content)
    plant(shop, 20, whole, age=60, suffix="tmp")
    (shop / f"layerkit-{22:016x}.json").mkdir()
    if not WINDOWS:
        os.mkfifo(shop / f"layerkit-{21:016x}.json")
        (shop / f"layerkit-{23:016x}.json").symlink_to("nowhere")
    (shop / "notes.txt").write_text("not ours")
    plant(shop, 30, elsewhere(), age=60)
    plant(shop, 31, elsewhere("127.0.0.1:1"))
    with layerkit.open("tcp", join=f"dir:{shop}") as node:
        node.ready(0)
        with layerkit.open("tcp", join=f"dir:{shop}"):
            eventually(lambda: node._core.bound.contacts)  # So it has read the folder again.
        junk = 10 if WINDOWS else 12
        counted = {"junk_contact_file": junk, "stale_contact_file": 1, "loopback_contact_file": 1}
        assert drops(node) == counted
        assert ["listens on loopback" in str(each) for each in node.notices()] == [True]


def test_a_lease_goes_by_its_renewals_and_only_our_own_files_are_removed(shop, monkeypatch):
    monkeypatch.setattr(folders, "LEASE", 0.2)
    (shop / "notes.txt").touch()
    behind = plant(shop, 1, elsewhere("behind.invalid:1"), age=3600)
    plant(shop, 2, elsewhere("ahead.invalid:1"), age=-3600)
    plant(shop, 3, b"{", suffix="tmp")
    folder = folders.DiskFolder(str(shop), private=False)
    assert [each.address for each in folder.read().leases] == ["ahead.invalid:1"]
    time.sleep(0.25)
    os.utime(behind, (time.time() - 3600,) * 2)
    assert [each.address for each in folder.read().leases] == ["behind.invalid:1"]
    assert sorted(os.listdir(shop)) == [behind.name, "notes.txt"]


@posix_only
def test_a_killed_processes_file_is_ignored_and_removed(shop):
    with Process("gossip", "--join", f"dir:{shop}") as victim:
        assert victim.address
    (left,) = shop.iterdir()
    with layerkit.open("gossip", join=f"dir:{shop}") as heir:
        heir.ready(0)
        assert (drops(heir), left.exists()) == ({"stale_contact_file": 1}, False)


def test_a_folder_that_is_cleaned_away_is_made_again(shop):
    with layerkit.open("tcp", join=f"dir:{shop}") as node:
        (own,) = shop.iterdir()
        shop.rename(shop.with_name("gone"))
        eventually(own.exists)
        assert node.notices() == []


FORKER = """
import os, sys, time, warnings
import layerkit
warnings.simplefilter("ignore")
channel = layerkit.open("tcp", join=sys.argv[1])
if not os.fork():
    channel.close()
    sys.exit()
os.wait()
print(len(os.listdir(sys.argv[1][4:])), flush=True)
if os.fork():
    os._exit(0)
print("orphan", flush=True)
sys.stdin.read()
"""


@posix_only
def test_a_forked_child_neither_removes_its_parents_file_nor_keeps_it_alive(shop):
    command = [sys.executable, "-c", FORKER, f"dir:{shop}"]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, cwd=ROOT) as parent:
        assert [parent.stdout.readline() for _ in range(2)] == ["1\n", "orphan\n"]
        parent.wait(10)
        with layerkit.open("tcp", join=f"dir:{shop}") as heir:
            heir.ready(0)
            assert drops(heir) == {"stale_contact_file": 1}


# Functions


def test_a_function_that_blocks_holds_up_neither_the_node_nor_its_close():
    release = threading.Event()
    with layerkit.open("tcp", join=release.wait) as node:
        with layerkit.open("tcp", join=node.address) as client:
            client.send("hello")
            assert node.receive(10).payload == "hello"
        node.send("to nobody")
        assert node.close(0.05) == 1
    release.set()
