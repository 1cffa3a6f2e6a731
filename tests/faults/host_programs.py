"""Programs that fork, end and take signals: `python -m tests.faults.host_programs NAME APIS ...`.

Each asserts what it sees, so a test need only check that it ends well.
"""

import contextlib
import gc
import itertools
import logging
import multiprocessing
import os
import random
import signal
import socket
import stat
import sys
import threading
import traceback
import urllib.parse
import warnings

import layerkit
from layerkit.frontends import socket_node
from layerkit.wire import address
from tests.faults.apis import APIS

warnings.filterwarnings("ignore", "This process .* is multi-threaded")


def sockets():
    found = set()
    for number in map(int, os.listdir("/dev/fd")):
        with contextlib.suppress(OSError):
            if stat.S_ISSOCK((status := os.fstat(number)).st_mode):
                found.add(status.st_ino)
    return found


def in_child(function):
    """Call it in a forked child, which then runs its exit hooks as `sys.exit` would."""
    if (child := os.fork()) == 0:
        signal.alarm(60)
        try:
            function()
            sys.modules["atexit"]._run_exitfuncs()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0


def result_of(call):
    """What a call gives without ever suspending, on any API."""
    return APIS["blocking"]().run_bare(lambda: APIS["blocking"]().wait(call()))


def refuse_all_use(channel, node):
    uses = [lambda: channel.send(1), channel.receive, channel.ready, channel.subscribe]
    uses += [channel.stats, channel.notices, lambda: channel.peers]
    uses += [lambda: node.open("tcp", name="new"), lambda: node.channel("default")]
    uses += [lambda: next(iter(channel)) if hasattr(channel, "__iter__") else anext(channel)]
    for use in uses:
        try:
            result_of(use)
        except layerkit.LayerkitError as error:
            assert "open it after the fork" in str(error)
        else:
            raise AssertionError(f"{use} did not raise")
    assert result_of(channel.close) == result_of(node.close) == 0


def fork(api, *stacks):
    async def story(api):
        own = sockets()
        node = api.node("tcp", monitor="127.0.0.1:0")
        pairs = [await api.pair(stack) for stack in stacks]
        await api.open("tcp", join=node.address, on_message=print)
        browser = socket.create_connection(
            address.split(urllib.parse.urlsplit(node.monitor_url).netloc)
        )
        own.add(os.fstat(browser.fileno()).st_ino)
        for sender, _ in pairs:
            await api.wait(sender.send("unread"))
        await api.until(lambda: all(each.stats()["app"]["inbox"] for _, each in pairs))

        def child():
            gc.collect()
            assert sockets() <= own, sockets() - own
            for channel in itertools.chain(*pairs):
                refuse_all_use(channel, node)
            with layerkit.open("tcp", join=node.address) as fresh:
                fresh.close(0)

        # Another thread is in the middle of a `receive`.
        held, forked = threading.Event(), threading.Event()

        def hold():
            with pairs[0][1]._intake.inbox.lock:
                held.set()
                forked.wait()

        threading.Thread(target=hold).start()
        held.wait()
        try:
            in_child(child)
        finally:
            forked.set()
        for sender, receiver in pairs:
            await api.wait(sender.send("after"))
            got = [(await api.wait(receiver.receive(30))).payload for _ in range(2)]
            assert got == ["unread", "after"]
        browser.close()

    api.run(story)


def fork_and_exit(api):
    """The child leaves through the `with` block and the interpreter's own end."""
    with layerkit.open("tcp", on_message=print) as channel:
        if (child := os.fork()) == 0:
            signal.alarm(60)
            sys.exit(0)
        assert os.waitpid(child, 0)[1] == 0
        with layerkit.open("tcp", join=channel.address) as other:
            other.ready(30)


def fork_while_dialling(api):
    own, stop = sockets(), threading.Event()
    with layerkit.open("tcp") as hub, layerkit.Node(join=hub.address) as node:

        def come_and_go():
            while not stop.is_set():
                with node.open("tcp") as visitor:
                    visitor.ready(30)

        def child():
            assert sockets() <= own

        (thread := threading.Thread(target=come_and_go)).start()
        try:
            for _ in range(30):
                in_child(child)
        finally:
            stop.set()
            thread.join()


def send_and_forget(api_name, contact, text, from_thread=False):
    api, text = APIS[api_name](), f"{api_name} {text}"

    async def story():
        channel = await api.open("tcp", join=contact)
        if from_thread:
            threading.Timer(0.1, channel.send, [text]).start()
        else:
            await api.wait(channel.send(text))

    api.run_bare(story)


def end_without_closing(api, contact, *methods):
    workers = [(method, False) for method in methods] + [("fork", True)] * (api.name == "blocking")
    for method, from_thread in workers:
        arguments = api.name, contact, "thread" if from_thread else method, from_thread
        worker = multiprocessing.get_context(method).Process(target=send_and_forget, args=arguments)
        worker.start()
        worker.join()
        assert worker.exitcode == 0
    send_and_forget(api.name, contact, "main")


def end_with_nobody_there(api, contact):
    socket_node.CLOSE_TIMEOUT = 0.05
    send_and_forget(api.name, contact, "lost")


@contextlib.contextmanager
def signal_at(step, handler):
    """Run `handler` as a signal's would be, before that line of layerkit's on this thread."""
    lines = itertools.count()
    signal.signal(signal.SIGTERM, handler)

    def trace(frame, event, argument):
        if event == "line" and next(lines) == step:
            signal.raise_signal(signal.SIGTERM)
        return trace if "layerkit" in frame.f_globals.get("__name__", "") else None

    sys.settrace(trace)
    try:
        yield
    finally:
        sys.settrace(None)


def signal_at_every_line(api):
    """Wherever it lands, `close` returns, and a `send` has either raised or arrived."""
    arrived, expected = [], []
    with layerkit.open("tcp", on_message=lambda message: arrived.append(message.payload)) as peer:
        for step in itertools.count():
            channel, left = layerkit.open("tcp", join=peer.address), []
            channel.ready(30)

            def stop(*_, channel=channel, left=left, step=step):
                with contextlib.suppress(layerkit.ChannelClosed):
                    channel.send(f"goodbye {step}")
                    expected.append(f"goodbye {step}")
                left.append(channel.close(30))

            with signal_at(step, stop), contextlib.suppress(layerkit.ChannelClosed):
                channel.send(f"message {step}")
                expected.append(f"message {step}")
                with contextlib.suppress(TimeoutError):
                    channel.receive(0.001)
                assert channel.peers or left
                channel.close(30)
            if not left:
                break
            assert left == [0] == [channel.close()]
    assert step > 80
    assert sorted(arrived) == sorted(expected)


def signal_inside_the_log(api, nobody):
    """The node's thread waits for the log's lock, which the interrupted code holds."""
    socket_node.STUCK = 0.1
    left = []

    class Interrupted(logging.Handler):
        def emit(self, record):
            if record.name == "program":
                channel.send("stuck")
                channel._driver.post(lambda: logging.getLogger("layerkit").warning("a notice"))
                signal.raise_signal(signal.SIGTERM)

    logging.getLogger().addHandler(Interrupted())
    channel = layerkit.open("tcp", join=nobody)
    signal.signal(signal.SIGTERM, lambda *_: left.append(channel.close(0.05)))
    logging.getLogger("program").warning("working")
    assert left == [1] == [channel.close(0)]


def signal_on_every_stack(api, *stacks):
    """On a loop, the handler starts the close. It lands in the middle of a layer's handler."""

    async def story(api):
        for stack in stacks:
            sender, receiver = await api.pair(stack)
            closes = []

            def stop(*_, sender=sender, closes=closes):
                closing = sender.close(30)
                closes.append(closing if api.name == "blocking" else api.start(closing))

            await api.wait(sender.send("first"))
            await api.sleep(0.005)
            with signal_at(40, stop), contextlib.suppress(layerkit.ChannelClosed):
                for _ in range(10):
                    await api.wait(sender.send("more"))
            assert await api.wait(closes[0]) == 0, stack
            assert (await api.wait(receiver.receive(30))).source == sender.address

    api.run(story)


def signal_exits_inside_a_callback(api):
    """`sys.exit` in a signal handler ends the program, though one in a callback does not."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))

    async def story(api):
        sender, _ = await api.pair("tcp", on_message=lambda _: signal.raise_signal(signal.SIGTERM))
        await sender.send(1)
        await api.sleep(30)
        os._exit(1)

    logging.disable()
    api.run(story)


def guest(api, layer_file, *stacks):
    def state():
        root = logging.getLogger()
        # When imported, ruamel.yaml adds filters for two warning classes of its own.
        filters = [each for each in warnings.filters if "ruamel" not in each[2].__module__]
        return {
            "warnings": (filters, warnings.showwarning),
            "path": (list(sys.path), list(sys.meta_path), os.getcwd(), dict(os.environ)),
            "collector": (gc.get_threshold(), gc.isenabled()),
            "signals": [signal.getsignal(each) for each in (signal.SIGTERM, signal.SIGCHLD)],
            "logging": (list(root.handlers), root.level, logging.getLogger("layerkit").level),
            "hooks": (sys.excepthook, threading.excepthook, sys.getswitchinterval()),
            "limits": (sys.getrecursionlimit(), socket.getdefaulttimeout()),
            "random": random.getstate(),
            "reactor": "twisted.internet.reactor" in sys.modules,
        }

    def check():
        now = state()
        assert now == before, [key for key in now if now[key] != before[key]]

    sys.path.insert(0, os.path.dirname(layer_file))
    before = state()

    async def story(api):
        for stack in (*stacks, [f"{layer_file}:Plain", "tcp"]):
            await api.open(stack, monitor="127.0.0.1:0")
        check()

    api.run(story)
    simulation = layerkit.sim.Simulation()
    simulation.at(1, check)
    simulation.run(2)
    check()


if __name__ == "__main__":
    name, api_names, *arguments = sys.argv[1:]
    for api_name in api_names.split(","):
        globals()[name](APIS[api_name](), *arguments)
