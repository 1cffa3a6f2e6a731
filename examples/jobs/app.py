"""Web workers that share a job queue, a periodic task and a lease, with no server beside them.

    cd examples/jobs && gunicorn --workers 4 app:application
    curl -d "send the invoice" localhost:8000/order-17      # adds a job; repeating it is safe
    curl localhost:8000                                     # the unfinished jobs

Reload it, or kill any or all of the workers: each job that was accepted still runs. A job runs at
least once, since a worker can die between doing it and saying so.
"""

import contextlib
import json
import os
import threading
import time
import uuid

from board import Board

import layerkit

#: Seconds for which a job or the lease is held, and between runs of the periodic task.
HOLD = float(os.environ.get("JOBS_HOLD", 10))
PERIOD = float(os.environ.get("JOBS_PERIOD", 5))

board, stopping = Board(), threading.Event()
channel = thread = None


def start():
    global channel, thread
    channel = layerkit.open(
        "durable",
        join="local:jobs",
        data=os.environ.get("JOBS_DATA", "jobs-data"),
        state=board,
        on_message=board.apply,
    )
    channel.ready(timeout=20)
    thread = threading.Thread(target=work, args=[uuid.uuid4().hex], daemon=True)
    thread.start()


def stop():
    stopping.set()
    if thread is not None:
        thread.join(HOLD)
    if channel is not None:
        channel.close()


def say(*words):
    os.write(1, f"{' '.join(map(str, words))}\n".encode())


def work(name):
    next_chores = 0.0
    while not stopping.is_set():
        with contextlib.suppress(TimeoutError):  # What it took is free again after `HOLD`.
            if time.monotonic() >= next_chores:
                next_chores = time.monotonic() + min(HOLD, PERIOD) / 3
                do_chores(name)
            if not (board.jobs and run_a_job()):
                stopping.wait(0.1)


def run_a_job():
    if (taken := channel.submit(["take", HOLD], timeout=HOLD)) is None:
        return False
    job, text, attempt = taken
    time.sleep(0.05)  # The job's real work goes here.
    say("did", job, f"attempt {attempt}:", text)
    channel.submit(["finish", job], timeout=HOLD)
    return True


def do_chores(name):
    if channel.submit(["tick", "report", PERIOD], timeout=HOLD):
        say("report", len(board.jobs))
    with contextlib.suppress(layerkit.Rejected):
        fence = channel.submit(["lease", "exporter", name, HOLD], timeout=HOLD)
        # A holder can be paused past its lease. So what it writes to must refuse a lower fence.
        say("fence", fence, name)


def application(environ, start_response):
    status = "200 OK"
    try:
        if environ["REQUEST_METHOD"] == "POST":
            job, text = environ["PATH_INFO"][1:], environ["wsgi.input"].read(1000)
            channel.submit(["add", job, text.decode(errors="replace")], id=job, timeout=10)
            body = "accepted"
        else:
            channel.sync(timeout=10)
            body = json.dumps(list(board.jobs))
    except layerkit.PayloadError as error:
        status, body = "400 Bad Request", str(error)
    except TimeoutError as error:
        status, body = "503 Service Unavailable", str(error)
    start_response(status, [("Content-Type", "text/plain")])
    return [f"{body}\n".encode()]
