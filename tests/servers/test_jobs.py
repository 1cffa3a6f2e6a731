"""examples/jobs under gunicorn, through a reload, a kill of every worker, and scaling down."""

import contextlib
import http.client
import itertools
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time

import psutil

from tests.support import ROOT, eventually


def test_no_job_is_lost_and_the_fence_never_falls(tmp_path):
    def request(method, path):
        web = http.client.HTTPConnection(*listener.getsockname(), timeout=60)
        with contextlib.closing(web):
            web.request(method, path, "some text" if method == "POST" else None)
            return web.getresponse().read()

    def add_jobs():
        for number in itertools.count():
            while not finished.wait(0.03):
                with contextlib.suppress(OSError, http.client.HTTPException):
                    if request("POST", f"/job-{number}") == b"accepted\n":
                        accepted.append(f"job-{number}")
                        break
            else:
                return

    def said(word):
        lines = (tmp_path / "out").read_text().splitlines()
        return [line.split()[1:] for line in lines if line.startswith(f"{word} ")]

    def workers():
        return {each.pid for each in psutil.Process(server.pid).children()}

    def goes_on(count, without=frozenset()):
        """Wait until `count` workers run, take more jobs, and one of them has the lease."""
        eventually(lambda: len(workers()) == count and not workers() & without, 60)
        jobs, fences = len(accepted), len(said("fence"))
        eventually(lambda: len(accepted) > jobs + 15 and len(said("fence")) > fences, 60)
        return workers()

    accepted, finished, began = [], threading.Event(), time.monotonic()
    settings = {"TMPDIR": str(tmp_path), "JOBS_DATA": str(tmp_path / "data")}
    settings |= {"JOBS_HOLD": "0.5", "JOBS_PERIOD": "0.3", "PYTHONPATH": str(ROOT)}
    settings |= {"HOME": str(tmp_path), "XDG_RUNTIME_DIR": str(tmp_path)}
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        open(tmp_path / "out", "a") as out,
    ):
        command = f"gunicorn --workers 4 --bind fd://{listener.fileno()} app:application"
        server = subprocess.Popen(
            [sys.executable, "-m", *command.split()],
            cwd=ROOT / "examples/jobs",
            env=os.environ | settings,
            pass_fds=[listener.fileno()],
            stdout=out,
            stderr=out,
            start_new_session=True,
        )
        (adder := threading.Thread(target=add_jobs)).start()
        try:
            first = goes_on(4)
            server.send_signal(signal.SIGHUP)
            second = goes_on(4, without=first)
            for pid in second:
                os.kill(pid, signal.SIGKILL)
            goes_on(4, without=second)
            for count in (3, 2, 1):
                server.send_signal(signal.SIGTTOU)
                eventually(lambda count=count: len(workers()) == count, 60)
            goes_on(1)
            finished.set()
            adder.join()
            eventually(lambda: json.loads(request("GET", "/")) == [], 60)
            assert request("POST", "/job-0") == b"accepted\n" and request("GET", "/") == b"[]\n"
        finally:
            finished.set()
            os.killpg(server.pid, signal.SIGKILL)
            server.wait()
            print((tmp_path / "out").read_text()[-3000:])
    assert set(accepted) <= {job for job, *_ in said("did")}
    assert 3 <= len(said("report")) <= (time.monotonic() - began) / 0.3 + 1
    # A fence has one holder, and a new holder's is higher than all before it.
    holders = {}
    for fence, holder in said("fence"):
        assert int(fence) in holders or int(fence) > max(holders, default=0)
        assert holders.setdefault(int(fence), holder) == holder
    assert len(holders) >= 3 and "Traceback" not in (tmp_path / "out").read_text()
