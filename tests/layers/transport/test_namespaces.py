"""What needs more than loopback, on hosts that exist only in namespaces that these tests make."""

import contextlib
import os
import shutil
import subprocess

import pytest

from tests.support import Process, eventually


def ip(*arguments):
    return subprocess.run(["ip", *arguments], check=True, capture_output=True)


@pytest.fixture(scope="module")
def hosts():
    """Command prefixes for two hosts, 10.77.0.1 and .2, with a cable between them and no other."""
    names = [f"layerkit-{os.getpid()}-{n}" for n in (1, 2)]
    with contextlib.ExitStack() as made:
        try:
            for name in names if shutil.which("ip") else pytest.skip("there is no `ip` command"):
                ip("netns", "add", name)
                made.callback(ip, "netns", "delete", name)
            peer = ["peer", "name", "wire", "netns", names[1]]
            ip("-n", names[0], "link", "add", "wire", "type", "veth", *peer)
        except subprocess.CalledProcessError as error:
            pytest.skip(f"cannot make network namespaces: {error.stderr.decode()}")
        for number, name in enumerate(names, 1):
            ip("-n", name, "address", "add", f"10.77.0.{number}/24", "brd", "+", "dev", "wire")
            ip("-n", name, "link", "set", "wire", "up")
            ip("-n", name, "link", "set", "lo", "up")
        yield [["ip", "netns", "exec", name] for name in names]


@pytest.mark.parametrize("group", ["10.77.0.255:7000", "239.7.7.7:7000"])
def test_broadcast_and_multicast_reach_the_neighbours(hosts, tmp_path, group):
    stack = tmp_path / "shout.yaml"
    stack.write_text(f"layers:\n  - udp: {{group: '{group}'}}\n")
    with (
        Process(stack, "--listen", "10.77.0.1:0", prefix=hosts[0]) as sender,
        Process(stack, "--listen", "10.77.0.1:0", prefix=hosts[0]) as same_host,
        Process(stack, "--listen", "10.77.0.2:0", prefix=hosts[1]) as other_host,
    ):
        assert len({sender.address, same_host.address, other_host.address}) == 3
        sender.write("everyone")
        eventually(lambda: same_host.lines == other_host.lines == ["everyone"])
        other_host.write("reply")
        eventually(lambda: sender.lines == ["reply"])


def test_a_wildcard_is_not_announced_and_an_open_port_draws_a_warning(hosts, tmp_path):
    stack = tmp_path / "sealed.yaml"
    stack.write_text("layers: [{secure: {secret: long enough to draw no warning}}, tcp]")
    with (
        Process("tcp", "--listen", "0.0.0.0:7001", "--json", prefix=hosts[0]) as server,
        Process(stack, "--listen", "0.0.0.0:7002", prefix=hosts[0]) as sealed,
        Process(
            "tcp", "--listen", "0.0.0.0:0", "--join", server.address, prefix=hosts[1]
        ) as client,
    ):
        client.write("hello")
        eventually(lambda: server.lines)
        assert (server.address, sealed.address) == ("10.77.0.1:7001", "10.77.0.1:7002")
        assert '"source": "10.77.0.2:' in server.lines[0]
        assert any("neither TLS nor `secure`" in line for line in server.errors)
        assert not any("neither" in line for line in sealed.errors)
