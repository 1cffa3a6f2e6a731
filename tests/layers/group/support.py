from layerkit.sim import Simulation, Wired
from layerkit.testing import History, check_group
from tests.layers.group.schedules import GROUP, REPLICATED, TCP, UDP

LAYERS = {"group": GROUP, "replicated": REPLICATED}
TRANSPORTS = {"tcp": [TCP], "udp": UDP}


class Members:
    """Simulated members with one contact list, each with a `History` as its application."""

    def __init__(self, count=3, stack="replicated", transport="tcp", *, seed=1, **options):
        self.sim = Simulation(seed, options.pop("network", Wired(latency=0.002, bandwidth=1e9)))
        self.layers, self.count, self.options = LAYERS[stack], count, options
        self.stack = [*self.layers, *TRANSPORTS[transport]]
        self.history, self.sent = {}, 0
        self.nodes = [self.open(number) for number in range(count)]
        self.sim.run(3)
        # Oldest first, so that the first is the leader and the sequencer.
        self.nodes.sort(key=lambda node: list(node.view.members).index(node.address))

    def open(self, number, history=None, **options):
        if not isinstance(number, int):
            number = int(number.address[1:-2])
        history = history or History(f"{number}.{len(self.history)}")
        given = {
            "listen": f"n{number}:1",
            "join": [f"n{each}:1" for each in range(self.count)],
            "meta": history.name,
            "on_view": history.on_view,
            "on_message": history.on_message,
            "on_request": lambda message: history.name,
        }
        if "primary" in self.layers:
            given["state"] = history
        node = self.sim.open(self.stack, **given | self.options | options)
        self.history[node] = history
        return node

    def next_message(self, node):
        self.sent += 1
        return self.history[node].sending(f"m{self.sent}")

    def send(self, *nodes):
        for node in nodes:
            node.send(self.next_message(node))

    def submit(self, node, timeout=10):
        return node.submit(self.next_message(node), timeout=timeout)

    def crash(self, *nodes):
        for node in nodes:
            self.sim.crash(node)
            self.history[node].is_alive = False

    def views(self, node):
        return self.history[node].views

    def when(self, wire_name, action):
        """Call `action(packet)` once, as the next event of that name is sent."""

        def tap(packet):
            if not done and wire_name.encode() in getattr(packet, "data", b""):
                done.append(True)
                action(packet)

        done = []
        self.sim.network.taps.append(tap)
        return done

    def check(self, after=20):
        self.sim.run(after)
        check_group(list(self.history.values()), self.layers)
