import contextlib
import json
import subprocess
import sys
import time

from tests.support import ROOT, Process, eventually

#: Prints its role once it is ready, then what it gets; and publishes each line of its input.
NODE = """
import json, sys, layerkit
show = lambda message: print(json.dumps(message.payload), flush=True)
with layerkit.open("livefeeds", join=sys.argv[2:], on_message=show) as channel:
    channel.subscribe(where=sys.argv[1])
    channel.ready(30)
    print(channel.stats()["supernode"]["role"], file=sys.stderr)
    print("listening on", channel.address, file=sys.stderr, flush=True)
    for line in sys.stdin:
        channel.send(json.loads(line))
"""
FILTERS = {"n < 60": range(60), "n >= 30": range(30, 90), "odd": range(1, 90, 2)}


def test_eight_processes_lose_nothing_when_a_super_node_is_killed():
    wanted = [list(FILTERS)[number % 3] for number in range(8)]
    with contextlib.ExitStack() as running:
        nodes = []
        for where in wanted:
            contacts = [each.address for each in nodes[-1:]]
            # The script ignores the command that `Process` appends.
            script = f"import sys; sys.argv[1:] = {[where, *contacts]!r}\n{NODE}"
            nodes.append(running.enter_context(Process(prefix=[sys.executable, "-c", script])))
        assert nodes[-1].address
        assert [each.errors[0] for each in nodes] == ["super"] * 3 + ["standby"] * 3 + ["sub"] * 2
        senders = {n: (6, 7, 2)[n % 3] for n in range(90)}  # The first is the victim's sub node.
        for n, sender in senders.items():
            if n == 20:
                nodes[0].popen.kill()
            nodes[sender].write(json.dumps({"n": n, "odd": n % 2 == 1}))
            time.sleep(0.02)
        for number, node in list(enumerate(nodes))[1:]:
            owed = [n for n in FILTERS[wanted[number]] if senders[n] != number]
            eventually(lambda node=node, owed=owed: len(node.lines) >= len(owed), 60)
            assert sorted(json.loads(line)["n"] for line in node.lines) == owed


def test_the_command_line():
    with Process("livefeeds", "--where", "price < 5", "--json", "--count", 1) as reader:
        options = "--join", reader.address, "--json", "--wait", 1, "--exit"
        with Process("livefeeds", *options) as writer:
            writer.write(*(json.dumps({"payload": {"price": n}}) for n in (9, 3)), end=True)
            assert (reader.wait(), writer.wait()) == (0, 0)
    assert [json.loads(line)["payload"] for line in reader.lines] == [{"price": 3}]


def test_the_news_feed():
    command = [sys.executable, "examples/news_feed.py"]
    out = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, check=True).stdout
    assert sorted(out.splitlines()) == [
        "banker (standby): Rates are cut",
        "coach (standby): A world record; Rain stops play",
        "editor (super): A world record; Rates are cut; The polls open",
        "fan (super): A world record; Rain stops play",
        "trader (super): Rates are cut",
    ]
