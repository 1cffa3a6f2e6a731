import itertools

import networkx
from hypothesis import given
from hypothesis import strategies as st

from layerkit.layers.manet.dsr.cache import RouteCache

NODES = [f"{name}:1" for name in "habcdefg"]
HOME, A, B, C, D = NODES[:5]
routes = st.lists(st.sampled_from(NODES), min_size=2, max_size=5, unique=True).map(tuple)


def cache(capacity=64):
    return RouteCache(HOME, 3, 24, capacity)


@given(st.lists(st.tuples(st.booleans(), routes), max_size=30))
def test_routes_are_the_shortest_over_the_links_that_are_left(steps):
    held, graph = cache(), networkx.empty_graph(NODES)
    for step, (learns, route) in enumerate(steps):
        now = step * 1e-6
        if learns:
            held.learn(route, now)
            networkx.add_path(graph, route)
        else:
            held.forget(*route[:2], now)
            graph.remove_edges_from([route[:2]])
        lengths = networkx.shortest_path_length(graph, HOME)
        assert {HOME: 0, **held.hops(now)} == lengths
        assert held.size == graph.number_of_edges()
        for node in held.hops(now):
            found = held.route(node, now)
            assert (found[0], found[-1], len(found)) == (HOME, node, lengths[node] + 1)
            assert all(graph.has_edge(*link) for link in itertools.pairwise(found))


def test_a_second_route_stands_in_and_old_news_does_not_bring_the_first_back():
    held = cache()
    held.learn((HOME, A, D), 0)
    held.learn((HOME, B, C, D), 0)
    assert held.route(D, 1) == (HOME, A, D)
    held.forget(D, A, 2)
    held.learn((A, D), 1.5)
    assert held.route(D, 2) == (HOME, B, C, D)
    held.learn((A, D), 3)
    assert held.route(D, 3) == (HOME, A, D)


def test_links_expire_unless_they_are_seen_again():
    held = cache()
    held.learn((HOME, A, B), 0)
    held.learn((HOME, A), 20)
    held.expire(25)
    assert held.hops(25) == {A: 1}


def test_breaks_shorten_the_lifetime_and_make_fresh_routes_win():
    held = cache()
    held.learn((HOME, D), 0)
    held.learn((HOME, A, D), 2)
    assert held.route(D, 2) == (HOME, D)
    for n in range(100):
        held.learn((B, f"x:{n + 1}"), 2)
        held.forget(B, f"x:{n + 1}", 2)
    assert (held.lifetime, held.route(D, 2)) == (3, (HOME, A, D))
    held.expire(2)
    held.expire(100)
    assert held.lifetime == 24


def test_the_oldest_links_make_way():
    held = cache(capacity=16)
    for n in range(1, 200):
        held.learn((HOME, f"x:{n}"), n / 100)
        assert held.size <= 16
    assert held.route("x:199", 2) and not held.route("x:1", 2)
