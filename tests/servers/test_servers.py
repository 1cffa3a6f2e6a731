"""Real servers serve, reload and stop with a channel in each worker, as the manual sets them up."""

import contextlib
import http.client
import os
import re
import signal
import socket
import subprocess
import sys

import pytest

import layerkit
from layerkit import notices
from tests.support import ROOT, eventually

MANUAL = (ROOT / "docs" / "deploying.md").read_text()


def from_manual(folder, *names):
    for name in names:
        code = re.search(rf"```py\n(# {re.escape(name)}\n.*?)```", MANUAL, re.DOTALL)[1]
        (folder / name).write_text(code)


@contextlib.contextmanager
def running(folder, contact, *arguments):
    """It gives the process, and a function that makes a request."""
    with socket.create_server(("127.0.0.1", 0)) as listener, open(folder / "log", "w+") as log:
        command = [each.format(fd=listener.fileno()) for each in arguments]
        home = {"HOME": str(folder), "XDG_RUNTIME_DIR": str(folder)}
        server = subprocess.Popen(
            [sys.executable, "-m", *command],
            cwd=folder,
            env=os.environ | home | {"CONTACT": contact, "PYTHONPATH": str(ROOT)},
            pass_fds=[listener.fileno()],
            stdout=log,
            stderr=log,
            start_new_session=True,
        )

        def request(path):
            web = http.client.HTTPConnection(*listener.getsockname(), timeout=60)
            with contextlib.closing(web):
                web.request("GET", path)
                return web.getresponse().read()

        try:
            yield server, request
        finally:
            if server.poll() is None:
                os.killpg(server.pid, signal.SIGKILL)
                server.wait()
            print(said := (folder / "log").read_text())
        assert "Traceback" not in said
        assert "messages left" not in said


SERVERS = {
    "gunicorn": (
        ["gunicorn.conf.py", "shop.py"],
        "gunicorn --preload --workers 2 --bind fd://{fd} shop:application",
    ),
    "gevent": (
        ["gunicorn.conf.py", "shop.py"],
        "gunicorn --preload --worker-class gevent --workers 2 --bind fd://{fd} shop:application",
    ),
    "uvicorn": (["feed.py"], "uvicorn --loop uvloop --workers 2 --fd {fd} feed:application"),
}


@pytest.mark.parametrize("name", SERVERS)
def test_it_serves_reloads_and_stops(name, tmp_path):
    files, command = SERVERS[name]
    from_manual(tmp_path, *files)
    heard = []

    def said(text):
        return {each.source for each in heard if each.payload == text}

    with (
        layerkit.open("gossip", on_message=heard.append) as hub,
        running(tmp_path, hub.address, *command.split()) as (server, request),
    ):
        eventually(lambda: len(said("started")) == 2, 90)
        first = said("started")
        assert request("/before") == b"sent\n"
        assert eventually(lambda: said("/before")) <= first

        server.send_signal(signal.SIGHUP)
        eventually(lambda: said("stopping") == first and len(said("started")) == 4, 90)
        assert request("/after") == b"sent\n"
        assert eventually(lambda: said("/after")).isdisjoint(first)

        server.terminate()
        assert server.wait(60) == 0
        eventually(lambda: said("stopping") == said("started"))
        assert not [each for each in hub.notices() if isinstance(each, notices.Gap)]
