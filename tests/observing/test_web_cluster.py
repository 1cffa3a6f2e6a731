"""`examples/web_cluster` under real uvicorn, with a real browser, while a worker is killed."""

import contextlib
import http.client
import json
import os
import signal
import subprocess
import sys

import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from tests.support import ROOT, Process, eventually, free_address


@pytest.fixture
def shop(tmp_path):
    """The address of three workers, started as the example says."""
    address = free_address()
    command = f"uvicorn app:app --workers 3 --port {address.partition(':')[2]}".split()
    own = {"TMPDIR": str(tmp_path), "SHOP_DATABASE": str(tmp_path / "db"), "PYTHONPATH": str(ROOT)}
    with open(tmp_path / "log", "w") as log:
        server = subprocess.Popen(
            [sys.executable, "-m", *command],
            cwd=ROOT / "examples/web_cluster",
            env=os.environ | own,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    try:
        eventually(lambda: (tmp_path / "log").read_text().count("startup complete") == 3, 90)
        yield address
        server.terminate()
        assert server.wait(60) == 0
    finally:
        if server.poll() is None:
            os.killpg(server.pid, signal.SIGKILL)
            server.wait()
        print(said := (tmp_path / "log").read_text())
    assert "Traceback" not in said
    assert not list(tmp_path.glob("layerkit-*/web-cluster/*"))


@contextlib.contextmanager
def only(worker, workers):
    """Pause the others for a moment, so that this one accepts the next connection."""
    others = set(workers) - {worker}
    for pid in others:
        os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        for pid in others:
            os.kill(pid, signal.SIGCONT)


def price(address):
    with contextlib.closing(http.client.HTTPConnection(address, timeout=20)) as web:
        web.request("GET", "/prices/tea")
        return json.load(web.getresponse())


def hear(visitor, kind):
    while (event := json.loads(visitor.recv(20)))["kind"] != kind:
        pass
    return event


def test_three_workers_act_as_one_and_outlive_a_kill(shop, browser, tmp_path):
    def online():
        cards = browser.run("""return [...document.querySelectorAll("#workers section")].map(
            (card) => [...card.querySelectorAll("h3, li")].map((each) => each.textContent))""")
        return {int(title.split()[1]): names for title, *names in cards}

    def everyone():
        return sorted(name for names in online().values() for name in names)

    def visit(name, worker, workers):
        with only(worker, workers):
            return open_sockets.enter_context(connect(f"ws://{shop}/live?name={name}", proxy=None))

    def prices():
        found = []
        for worker in workers:
            with only(worker, workers):
                found.append(price(shop))
        assert [each["worker"] for each in found] == workers
        return {(each["cents"], each["cached"]) for each in found}

    browser.open(f"http://{shop}/?name=ana")
    eventually(lambda: len(online()) == 3 and everyone() == ["ana"])
    workers = sorted(online(), key=lambda pid: not online()[pid])  # The browser's is first.
    with contextlib.ExitStack() as open_sockets:
        (folder,) = tmp_path.glob("layerkit-*/web-cluster")
        stranger = open_sockets.enter_context(Process("cluster", "--join", f"dir:{folder}"))
        open_sockets.callback(stranger.wait)
        open_sockets.callback(stranger.popen.terminate)
        stranger.write("not a worker")
        eventually(lambda: len(os.listdir(folder)) == 4, 60)
        names = ["bo", "cy", "di"]
        visitors = [visit(name, pid, workers) for name, pid in zip(names, workers, strict=True)]
        expected = dict(zip(workers, [["ana", "bo"], ["cy"], ["di"]], strict=True))
        eventually(lambda: online() == expected)
        with pytest.raises(InvalidStatus, match="403"):
            connect(f"ws://{shop}/live?name=x", origin="http://other.invalid", proxy=None)

        browser.find("#say input").send_keys("<b>hello</b>\n")
        assert [hear(each, "chat")["text"] for each in visitors] == ["<b>hello</b>"] * 3
        visitors[2].send("hello to you")
        lines = [f"ana <b>hello</b> via {workers[0]}", f"di hello to you via {workers[2]}"]
        eventually(lambda: browser.texts("#chat li") == lines)

        prices()
        assert prices() == {(200, True)}
        browser.set("#tea input", "225")
        browser.find("#tea button").click()
        assert [hear(each, "price")["item"] for each in visitors] == ["tea"] * 3
        assert {cents for cents, _ in prices()} == {225}
        assert browser.errors() == []

        # The browser moves to another worker, and uvicorn starts a new one.
        browser.find("#coffee input").send_keys("9")
        os.kill(workers[0], signal.SIGSTOP)
        browser.find("#say input").send_keys("anyone?\n")
        os.kill(workers[0], signal.SIGKILL)
        eventually(lambda: workers[0] not in online() and everyone() == ["ana", "cy", "di"])
        eventually(lambda: (tmp_path / "log").read_text().count("startup complete") == 4, 90)
        eventually(lambda: len(online()) == 3)
        (heir,) = online().keys() - workers
        late = visit("ed", heir, online())
        seen = [name for each in hear(late, "online")["workers"] for name in each["visitors"]]
        assert sorted(seen) == ["ana", "cy", "di", "ed"]
        late.send("sorry I am late")
        eventually(lambda: browser.texts("#chat li")[4:] == [f"ed sorry I am late via {heir}"])
        lost, unsent = browser.texts("#chat .gap")
        assert "missing here" in lost and unsent == "This line may not have been sent: anyone?"
        assert browser.find("#coffee input").get_property("value") == "2509"
        browser.driver.save_screenshot(tmp_path / "page.png")
    eventually(lambda: everyone() == ["ana"])
