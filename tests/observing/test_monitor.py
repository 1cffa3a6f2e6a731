import asyncio
import http.client
import http.server
import json
import socket
import subprocess
import sys
import threading
from urllib.parse import quote, urlsplit

import attrs
import pytest
from prometheus_client.parser import text_string_to_metric_families

import layerkit
from layerkit.frontends.monitor import recent, server, state
from layerkit.sim import Simulation
from tests.support import Process, descriptors, eventually

ANY = "127.0.0.1:0"
ODD = '<script>window.ran=1</script> "q" \\ \n=1+1'
TWO = {
    "stacks": {"link": [{"tcp": {"session": "socket", "sharing": "global"}}]},
    "channels": {"bids": {"stack": "link"}, ODD.replace("\n", ""): {"stack": "link"}},
}
ODD_CHANNEL = list(TWO["channels"])[1]


def ask(url, path, method="GET", body=None, **headers):
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=20)
    try:
        connection.request(method, path, body, {k.replace("_", "-"): v for k, v in headers.items()})
        answer = connection.getresponse()
        answer.text = answer.read().decode()
        return answer
    finally:
        connection.close()


def stats(url):
    return json.loads(ask(url, "/stats.json").text)


def leave(url, name, **headers):
    headers.setdefault("Authorization", f"Bearer {urlsplit(url).fragment}")
    return ask(url, f"/leave?channel={quote(name)}", "POST", **headers).status


@pytest.fixture
def node():
    """It has had one message on each of its channels, and has filtered one more."""
    with layerkit.Node(TWO, monitor=ANY) as node, layerkit.Node(TWO, join=node.address) as peer:
        node.channel("bids").subscribe(ODD)
        peer.channel("bids").send("unwanted", topic="other")
        for name in TWO["channels"]:
            peer.channel(name).send("confidential", topic=ODD, key="=1+1")
            node.channel(name).receive(20)
        yield node


def test_stats_show_channels_sessions_and_headers(node):
    shown = stats(node.monitor_url)
    assert (shown["format"], shown["address"]) == (1, node.address)
    bids, odd = shown["channels"]
    assert (odd["name"], odd["state"]) == (ODD_CHANNEL, "ready")
    assert bids["peers"] == node.channel("bids").peers != []
    app, shared = bids["sessions"]
    assert (app["stats"]["delivered"], app["stats"]["dropped"]) == (1, {"filtered": 1})
    assert (shared["sharing"], shared["channels"]) == ("global", list(TWO["channels"]))
    seen = [(x["action"], x["fields"]) for x in shown["messages"] if x["channel"] == "bids"]
    assert seen[1:] == [
        ("dropped by app: filtered", {"topic": "other", "key": None}),
        ("reached app", {"topic": ODD, "key": "=1+1"}),
    ]
    assert "confidential" not in json.dumps(shown)


def test_metrics_keep_names_as_label_values(node):
    families = text_string_to_metric_families(ask(node.monitor_url, "/metrics").text)
    samples = [each for family in families for each in family.samples]

    def values(metric, **labels):
        return [x.value for x in samples if x.name == metric and labels.items() <= x.labels.items()]

    assert values("layerkit_state", channel=ODD_CHANNEL, name="delivered") == [1]
    assert values("layerkit_dropped_total", channel="bids", reason="filtered") == [1]
    assert values("layerkit_peers") == values("layerkit_ready") == [1, 1]
    assert values("layerkit_state", session="socket", name="links") == [1]  # Once, though shared.


def test_leaving_needs_the_token_and_the_right_origin(node):
    url, port = node.monitor_url, urlsplit(node.monitor_url).port
    assert leave(url, "bids", Authorization="") == leave(url, "bids", Authorization="é") == 403
    assert leave(url, "bids", Origin="http://other.invalid") == 403
    assert leave(url, "nothing") == 404
    assert ask(url, "/leave?channel=bids").status == 405
    assert ask(url, "/leave", "POST", bytes(300_000)).status == 413
    assert ask(url, "/../state.py").status == 404
    assert ask(url, "/stats.json", Host=f"rebound.invalid:{port}").status == 403
    assert ask(url, "/stats.json", Sec_Fetch_Site="cross-site").status == 403
    assert ask(url, "/metrics", Host=f"localhost:{port}").status == 200
    token = urlsplit(url).fragment
    assert ask(url, "/metrics", Host="alias", Authorization=f"Bearer {token}").status == 200
    assert not any(token in ask(url, path).text for path in ("/", "/monitor.js", "/stats.json"))
    refused = {"token": 2, "origin": 2, "channel": 1, "method": 1, "body": 1, "path": 1, "host": 1}
    assert stats(url)["refused"] == refused
    bids = node.channel("bids")
    assert leave(url, "bids") == 202
    with pytest.raises(layerkit.ChannelClosed):
        bids.receive(20)
    assert [each["name"] for each in stats(url)["channels"]] == [ODD_CHANNEL]


@attrs.define
class Careless(layerkit.Layer):
    password: str = layerkit.param("", "a password", secret=True)

    def stats(self):
        return {"login": f"me:{self.password}", "many": list(range(999)), "odd": float("nan")}


@attrs.define
class Broken(layerkit.Layer):
    def stats(self):
        raise KeyError("oops")


def test_secrets_never_show_and_state_is_bounded():
    stack = [
        {Careless: {"password": "open sesame"}},
        Broken,
        {"secure": {"secret": "x" * 32}},
        "tcp",
    ]
    with (
        layerkit.open(stack, monitor=ANY) as channel,
        layerkit.open(stack, join=channel.address) as peer,
    ):
        for number in range(300):
            peer.send(number)
            assert channel.receive(20).payload == number
        text = "".join(ask(channel.monitor_url, path).text for path in ("/stats.json", "/metrics"))
        shown = stats(channel.monitor_url)
    assert "sesame" not in text and "x" * 32 not in text and "NaN," not in text
    _, careless, broken, secure, _ = shown["channels"][0]["sessions"]
    assert secure["settings"] == {"secret": "(hidden)"}
    assert careless["stats"]["login"] == "me:(hidden)"
    assert careless["stats"]["many"][state.MAX_ENTRIES :] == ["(743 more)"]
    assert broken["stats"]["stats_failed"] == "KeyError: 'oops'"
    assert len(shown["messages"]) == recent.MAX_RECENT


def test_it_is_off_by_default_and_leaves_nothing_open():
    with layerkit.open("tcp") as channel:
        assert channel.monitor_url is None
    before = descriptors()
    with layerkit.open("tcp", monitor=ANY) as channel:
        where = urlsplit(channel.monitor_url)
        with pytest.raises(OSError, match="already in use"):
            layerkit.open("tcp", monitor=where.netloc)
        with pytest.raises(layerkit.ConfigError, match="no such shipped stack"):
            layerkit.open("nothing", monitor=ANY)
        count = server.MAX_CONNECTIONS + 1
        idle = [socket.create_connection((where.hostname, where.port), 20) for _ in range(count)]
        assert idle[-1].recv(1) == b""
    for each in idle:
        each.close()
    assert descriptors() <= before
    with pytest.raises(layerkit.ConfigError, match=r"monitor: .* not an address"):
        layerkit.open("tcp", monitor="8080")
    with pytest.raises(layerkit.ConfigError, match="--report"):
        Simulation().open("tcp", monitor=ANY)


def test_the_asyncio_door():
    async def main():
        async with layerkit.aio.Node("tcp", monitor=ANY) as node:
            channel = node.channel("default")
            assert await asyncio.to_thread(leave, node.monitor_url, "default") == 202
            return [message async for message in channel]

    assert asyncio.run(main()) == []


TWISTED = """
import sys, urllib.request, layerkit
with layerkit.open("tcp", monitor="127.0.0.1:0") as channel:
    urllib.request.build_opener(urllib.request.ProxyHandler({})).open(channel.monitor_url).read()
assert "twisted.internet.reactor" not in sys.modules
from twisted.internet import task, threads

async def main(reactor):
    channel = await layerkit.tx.open(reactor, "tcp", monitor="127.0.0.1:0")
    get = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
    url = channel.monitor_url.split("#")[0] + "metrics"
    print(await threads.deferToThread(lambda: get(url).read().decode()))
    await channel.close()

task.react(main)
"""


def test_no_reactor_is_installed_and_the_twisted_door_serves():
    done = subprocess.run([sys.executable, "-c", TWISTED], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert 'layerkit_ready{channel="default"} 1.0' in done.stdout


def test_run_ends_when_its_channel_is_left():
    with Process("gossip", "--monitor", ANY) as process:
        address = process.address
        url = process.errors[0].removeprefix("monitor at ")
        assert stats(url)["address"] == address
        assert leave(url, "default") == 202
        assert process.wait() == 0


def test_the_page(node, browser):
    browser.open(node.monitor_url)
    eventually(lambda: browser.texts(".channel .name") == list(TWO["channels"]))
    assert "#" not in browser.driver.current_url
    assert f"shared (global) by bids, {ODD_CHANNEL}" in browser.texts(".session p")
    assert f"topic: {ODD}, key: =1+1" in browser.texts("#messages td")
    assert "filtered: 1" in browser.texts(".dropped dd")
    node.channel("bids").send("live", topic="news")
    eventually(lambda: "topic: news" in browser.texts("#messages td"))
    browser.find(".channel:last-child .leave").click()
    browser.driver.switch_to.alert.accept()
    eventually(lambda: browser.texts(".channel .state") == ["ready", "left"])
    assert (browser.run("return window.ran"), browser.errors()) == (None, [])
    node.close()
    eventually(lambda: "not answering" in browser.find("#status").text)
    assert browser.texts(".channel .state") == ["unknown", "left"]


def test_the_page_shows_the_view(browser):
    with layerkit.open("cluster", monitor="127.0.0.1:0", meta={"role": ODD}) as first:
        browser.open(first.monitor_url)
        eventually(lambda: browser.texts(".members td") == [first.address, f"role: {ODD}"])
        with layerkit.open("cluster", join=first.address) as second:
            eventually(lambda: second.address in browser.texts(".members td"))
        assert (browser.run("return window.ran"), browser.errors()) == (None, [])


def test_the_page_keeps_numbers_selections_and_its_width(browser, tmp_path):
    meta = {"id": 1234567890123456789, "tiny": 1e-9, "long": "x" * 200}
    with (
        layerkit.open("cluster", monitor="127.0.0.1:0", meta=meta) as first,
        layerkit.open("cluster", join=first.address) as second,
    ):
        browser.open(first.monitor_url)
        shown = f"id: 1234567890123456789, tiny: 1e-9, long: {meta['long']}"
        eventually(lambda: {shown, second.address} <= set(browser.texts(".members td")))
        browser.run("getSelection().selectAllChildren(document.querySelector('.members td'))")
        selected = browser.run("return String(getSelection())")
        first.send("news", topic="t" * 200)
        eventually(lambda: browser.texts("#messages tr"))
        assert browser.run("return String(getSelection())") == selected != ""
        overflow = "const e = document.documentElement; return e.scrollWidth - e.clientWidth"
        for width in (500, 920, 1280):
            browser.driver.set_window_size(width, 900)
            browser.driver.save_screenshot(tmp_path / f"{width}.png")
            assert browser.run(overflow) == 0


def test_the_status_line_follows_a_replicated_group(browser, tmp_path):
    def status():
        return " ".join(browser.texts(".state, .summary"))

    with layerkit.open("replicated", monitor="127.0.0.1:0") as first:
        browser.open(first.monitor_url)
        eventually(lambda: "not the primary" in " ".join(browser.texts(".notices li")))
        assert status().startswith("joining There is no leader.")
        assert first.notices()  # Taking them does not empty the page's history.
        join = "replicated", "--join", first.address
        with Process(*join), Process(*join):
            eventually(lambda: "3 of 3, a majority" in status() and "ready" in status(), 60)
            assert status().startswith(f"ready The leader is {first.address} (this node), in")
            assert browser.texts("td:has(.leader)") == [f"{first.address}leader"]
            assert browser.texts(".notices time")
            browser.driver.save_screenshot(tmp_path / "ready.png")
        eventually(lambda: status().startswith("stopped") and "Missing" in status(), 60)
        obstacle = eventually(lambda: first.stats()["primary"]["obstacle"])
        eventually(lambda: obstacle[1:] in status())
        browser.driver.save_screenshot(tmp_path / "stopped.png")
        browser.find(".leave").click()
        browser.driver.switch_to.alert.accept()
        eventually(lambda: status().startswith("left"))
    eventually(lambda: "not answering" in browser.find("#status").text)
    browser.driver.save_screenshot(tmp_path / "left.png")
    assert status().startswith("left")


class Blank(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()
        self.wfile.write(b"<p>Another site")


def test_another_sites_page_can_neither_read_nor_leave(node, browser):
    base, token = node.monitor_url.split("#")
    script = """const [base, token] = arguments;
        const leave = `${base}leave?channel=bids`;
        const tries = [
            fetch(`${base}stats.json`),
            fetch(`${base}metrics`, {mode: "no-cors"}),
            fetch(leave, {method: "POST", mode: "no-cors"}),
            fetch(leave, {method: "POST", headers: {Authorization: `Bearer ${token}`}}),
        ];
        return Promise.all(tries.map((each) => each.then((x) => x.text(), () => "")));"""
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Blank) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        browser.open(f"http://localhost:{site.server_port}/")
        got = browser.run(script, base, token)
        site.shutdown()
    shown = stats(base)
    assert (got, shown["refused"]) == ([""] * 4, {"origin": 4})
    assert [each["state"] for each in shown["channels"]] == ["ready", "ready"]
