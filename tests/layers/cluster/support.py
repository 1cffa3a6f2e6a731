from layerkit.sim import Simulation, Wired


class Cluster:
    """Simulated members, and every view that each has been shown."""

    def __init__(self, count, stack="cluster", *, seed=1, network=None, **options):
        self.sim = Simulation(seed, network or Wired(latency=0.005))
        self.stack, self.options, self.views = stack, options, {}
        self.nodes = []
        for number in range(count):
            self.nodes.append(self.open(number))
            self.sim.run(0.01)
        for node in self.nodes:
            node.ready()
        self.sim.run(2)

    def open(self, number, **options):
        views = []
        given = {"listen": f"n{number}:1", "join": ["n0:1"][:number], "meta": {"number": number}}
        given["on_view"] = lambda view: views.append((self.sim.now, view))
        node = self.sim.open(self.stack, **given | self.options | options)
        self.views[node] = views
        return node

    def departures(self, among=None):
        """Each as (time, who saw it, who left)."""
        return [
            (time, node.address, gone)
            for node in among or self.views
            for time, view in self.views[node]
            for gone in view.left
        ]

    def agree(self, nodes):
        expected = {each.address for each in nodes}
        return all(set(each.view.members) == expected for each in nodes)
