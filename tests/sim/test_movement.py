import itertools
import math
import re

import networkx
import pytest

from layerkit import ConfigError
from layerkit.sim import Radio, Simulation
from layerkit.sim.movement_file import read_movement
from tests.support import SHARED, needs_shared

START = "$node_(0) set X_ 10.0\n$node_(0) set Y_ 20.0\n$node_(0) set Z_ 0.0\n"


def ways(seed=1, nodes=10, seconds=300, **options):
    radio = Simulation(seed, Radio(**options)).network
    return [[radio.position(n, time) for time in range(seconds)] for n in range(nodes)]


def steps(way):
    return [math.dist(*pair) for pair in itertools.pairwise(way)]


def written(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "moves.tcl"
    path.write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize("model", ["waypoint", "freeway", "manhattan"])
def test_models_stay_in_the_area_and_follow_the_seed(model):
    options = {"movement": model, "speed": 20, "slowest": 5, "area": (800, 600)}
    drawn = ways(**options)
    assert all(-1e-6 < x < 800.001 and -1e-6 < y < 600.001 for way in drawn for x, y in way)
    assert drawn == ways(**options) != ways(seed=2, **options)
    assert all(len(set(way)) == 1 for way in ways(movement=model, seconds=10))


def test_waypoint_keeps_its_speed_and_pauses():
    for way in ways(speed=3):
        assert max(steps(way)) == pytest.approx(3)
        assert sum(step > 2.999 for step in steps(way)) > 280  # The rest hold a turn.
    for way in ways(speed=50, pause=10):
        assert 60 < steps(way).count(0) < 220


def test_freeway_keeps_lanes_and_directions():
    headings = set()
    for way in ways(movement="freeway", speed=30, slowest=20):
        (lane,) = {y for _, y in way}
        moves = [b[0] - a[0] for a, b in itertools.pairwise(way) if abs(b[0] - a[0]) < 500]
        assert all(19.99 < abs(move) < 30.01 and (move > 0) == (lane < 500) for move in moves)
        assert len(moves) < len(way) - 1  # It came round again.
        headings.add(lane < 500)
    assert headings == {True, False}


def test_manhattan_keeps_to_the_streets():
    for way in ways(movement="manhattan", speed=10, block=100):
        assert all(min(abs(math.remainder(v, 100)) for v in place) < 1e-6 for place in way)
        assert max(steps(way)) == pytest.approx(10)
        assert min(len({round(place[axis]) for place in way}) for axis in (0, 1)) > 5


def test_connected_placements():
    def is_connected(seed, **options):
        places = {n: way[0] for n, way in enumerate(ways(seed, 30, 1, **options))}
        return networkx.is_connected(networkx.random_geometric_graph(30, 250, pos=places))

    assert not all(is_connected(seed) for seed in range(5))
    assert all(is_connected(seed, connected=30) for seed in range(5))
    with pytest.raises(ConfigError, match="was connected"):
        ways(connected=5, range=1)


def test_an_order_takes_over_from_where_the_node_is(tmp_path):
    orders = (
        '$ns_ at 15 "$node_(0) setdest 110 70 5"\n'
        '$ns_ at 5.0 "$node_(0) setdest 1010 20 10"\n'
        '$ns_ at 6 "$god_ set-dist 0 1 2"\n'
        '$ns_ at 40 "$node_(0) set X_ 7" ;# a jump\n'
    )
    (way,) = ways(nodes=1, seconds=50, movement=written(tmp_path, f"# moves\n{START}{orders}"))
    expected = {0: (10, 20), 5: (10, 20), 15: (110, 20), 20: (110, 45), 39: (110, 70), 40: (7, 70)}
    assert {time: way[time] for time in expected} == expected


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows(tmp_path, encoding):
    path = written(tmp_path, START.replace("\n", "\r\n"), encoding)
    assert ways(nodes=1, seconds=1, movement=path) == [[(10, 20)]]


@pytest.mark.parametrize(
    ("text", "line", "says"),
    [
        (START + "exec rm -rf /\n", 4, "expected"),
        (START + '$ns_ at 1 "$node_(0) setdest 1 2"\n', 4, "expected"),
        (START + '$ns_ at 1 "$node_(0) setdest 1 2 3\n', 4, "expected"),
        (START + '$ns_ at 1 "$node_(0) setdest 1 2 -3"\n', 4, "the speed must be at least 0"),
        (START + '$ns_ at -1 "$node_(0) setdest 1 2 3"\n', 4, "the time must be at least 0"),
        (START + '\n$ns_ at 1 "$node_(0) setdest 1,5 2 3"\n', 5, "X must be a number"),
        (START + "$node_(0) set X_ nan\n", 4, "must be a number"),
        (START + "$node_(0) set X_ 1e999\n", 4, "must be a number"),
        (START + '$ns_ at 1 "$node_(3) setdest 1 2 3"\n', 4, "$node_(3) has no `set X_`"),
        (START + "x" * 1000, 4, "more than 500 characters"),
        ("# nothing\n", 1, "places no node"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, text, line, says):
    with pytest.raises(ConfigError, match=f"moves.tcl:{line}: .*{re.escape(says)}"):
        Radio(movement=written(tmp_path, text))


@needs_shared
def test_the_distances_that_setdest_recorded_are_reproduced():
    """Its `$god_` lines say when each pair of nodes comes into range or leaves it."""
    path = SHARED / "data/movement/waypoint-3mps.tcl"
    assert sorted(read_movement(path)) == list(range(50))
    radio = Simulation(1, Radio(movement=path)).network
    meetings = re.findall(r'at (\S+) "\$god_ set-dist (\d+) (\d+) 1"', path.read_text())
    assert len(meetings) > 100
    for time, *pair in meetings:
        places = [radio.position(int(node), float(time)) for node in pair]
        assert math.dist(*places) == pytest.approx(250, abs=1e-3)
