"""The row "metrics"."""

import http.client
import socket
import threading
import urllib.parse

import pytest
from prometheus_client.parser import text_string_to_metric_families

import layerkit
from layerkit.wire import address
from tests.faults.apis import on
from tests.support import drops


async def get(api, node, host=None):
    """The status and text of `/metrics`, fetched on a thread so that the node can answer."""
    answers = []

    def fetch():
        web = http.client.HTTPConnection(urllib.parse.urlsplit(node.monitor_url).netloc)
        web.request("GET", "/metrics", headers={"Host": host} if host else {})
        response = web.getresponse()
        answers.append((response.status, response.read().decode()))
        web.close()

    threading.Thread(target=fetch).start()
    return (await api.until(lambda: answers))[0]


@on()
async def test_metrics_count_once_and_have_their_kinds(api, profile):
    node = api.node(monitor="127.0.0.1:0")
    first, second = [await api.wait(node.open(profile.stack, name=name)) for name in "ab"]
    peer = await api.open(profile.stack, name="a", join=node.address, monitor="127.0.0.1:0")
    peer.subscribe()
    await api.wait(peer.ready(30))
    for number in range(3):
        await api.wait(first.send(number))
    streams = "tcp" in first._core.node.services
    with socket.socket(type=socket.SOCK_STREAM if streams else socket.SOCK_DGRAM) as stranger:
        stranger.connect(address.split(node.address))
        stranger.send(b"GET / HTTP/1.0\r\n\r\n")
        await api.until(lambda: drops(second).get("garbage") and peer.stats()["app"]["inbox"] == 3)
    ours, theirs = [
        list(text_string_to_metric_families((await get(api, each))[1])) for each in (node, peer)
    ]

    def total(families, name, kind, /, **labels):
        samples = [each for family in families if family.type == kind for each in family.samples]
        chosen = [x for x in samples if x.name == name and labels.items() <= x.labels.items()]
        assert chosen, name
        return sum(each.value for each in chosen)

    assert total(ours, "layerkit_dropped_total", "counter", reason="garbage") == 1
    assert total(ours, "layerkit_messages_sent_total", "counter", channel="a") == 3
    assert total(ours, "layerkit_messages_sent_total", "counter") == 3
    assert total(ours, "layerkit_session_sent_total", "counter") >= 3
    assert total(ours, "layerkit_state", "gauge", session="app", name="sent") == 3
    assert total(theirs, "layerkit_messages_delivered_total", "counter") == 3
    assert total(theirs, "layerkit_inbox_messages", "gauge") == 3
    assert total(theirs, "layerkit_inbox_bytes", "gauge") > 3


@on()
async def test_metrics_count_notices_that_were_read(api):
    sender, receiver = await api.pair("tcp", monitor="127.0.0.1:0", on_message=lambda _: 1 / 0)
    await api.wait(sender.send(1))
    await api.until(receiver.notices)
    _, text = await get(api, receiver)
    assert 'layerkit_notices_total{channel="default",kind="HandlerFailed"} 1.0' in text


@on()
async def test_metrics_are_served_under_the_names_that_are_listed(api):
    node = api.node(monitor="127.0.0.1:0", monitor_hosts=["Shop", "*.shop.test"])
    for host in ("shop:9100", "shop.", "pod-1.eu.shop.test:80"):
        assert (await get(api, node, host))[0] == 200
    for host in ("other:9100", "shop.test", "myshop.test", "shop.other"):
        status, text = await get(api, node, host)
        assert (status, "monitor_hosts" in text) == (403, True)


@pytest.mark.parametrize("hosts", ["shop:80", "http://shop", "*", [""], [3]])
def test_metrics_refuse_what_is_no_host_name(hosts):
    with pytest.raises(layerkit.ConfigError, match="not a host name"):
        layerkit.Node(monitor="127.0.0.1:0", monitor_hosts=hosts)
    with pytest.raises(layerkit.ConfigError, match="there is no monitor"):
        layerkit.Node(monitor_hosts=hosts)
