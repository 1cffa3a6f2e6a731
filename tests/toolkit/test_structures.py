import itertools

from hypothesis import given
from hypothesis import strategies as st

from layerkit.toolkit import DuplicateFilter, History, Ranges, duplicates
from layerkit.toolkit.history import OVERHEAD

numbers = st.lists(st.integers(0, 40))
ORIGIN = "a:1", 1


def ranges(members):
    made = Ranges()
    for member in members:
        made.add(member)
    return made


@given(numbers, numbers, st.integers(0, 40), st.integers(0, 40))
def test_ranges_behave_as_sets(one, two, start, end):
    a, b, span = ranges(one), ranges(two), set(range(start, end))
    assert a - b == ranges(set(one) - set(two))
    assert a & b == ranges(set(one) & set(two))
    assert list(a.first(start)) == sorted(set(one))[:start]
    assert a.count == len(set(one))
    assert Ranges.from_wire(a.edges, 99) == a
    a.update(b)
    a.remove_span(start, end)
    assert a == ranges({*one, *two} - span)


def test_what_has_left_the_window_counts_as_seen():
    seen = duplicates.DuplicateFilter()
    assert all(seen.add(ORIGIN, number) for number in range(0, 6 * duplicates.MAX_GAPS, 2))
    assert len(seen.of(ORIGIN).edges) <= 2 * duplicates.MAX_GAPS
    assert not seen.add(ORIGIN, 0)
    assert not seen.add(ORIGIN, 1)
    assert seen.add(ORIGIN, 6 * duplicates.MAX_GAPS - 3)


@given(st.permutations(range(30)), st.integers(1, 8))
def test_an_older_value_never_follows_a_newer_however_small_the_table(arrivals, limit):
    versions, delivered = duplicates.Versions(limit), {}
    for number in arrivals:
        if versions.admit(ORIGIN, key := f"k{number % 7}", number):
            delivered.setdefault(key, []).append(number)
        assert len(versions) <= limit
    assert all(each == sorted(each) for each in delivered.values())
    if limit >= 7:
        assert {each[-1] for each in delivered.values()} == set(range(23, 30))


def test_a_sender_with_many_keys_does_not_make_a_quiet_one_lose_its_own():
    versions, quiet = duplicates.Versions(100), ("quiet:1", 1)
    assert versions.admit(quiet, "k", 5)
    for first in range(0, 1000, 20):
        assert (
            versions.admit_all(ORIGIN, [f"k{n}" for n in range(first, first + 20)], first) is None
        )
        assert len(versions) <= 100
    assert versions.admit_all(ORIGIN, ["k3", None, "k999"], 2) == [False, True, False]
    assert (versions.get(quiet, "k"), versions.admit(quiet, "other", 1)) == (5, True)


@given(st.lists(st.sampled_from([None, "x", "y"]), max_size=60), st.integers(1, 20))
def test_a_history_gives_up_the_obsolete_first_and_knows_what_it_has(keys, room):
    history = History(room * OVERHEAD)
    for number, key in enumerate(keys):
        history.add(ORIGIN, number, number, 0, key, now=number)
        assert len(history) * OVERHEAD == history.size <= room * OVERHEAD
    live = [n for n, key in enumerate(keys) if key is None or key not in keys[n + 1 :]]
    kept = [n for n in range(len(keys)) if history.get(ORIGIN, n)]
    known = set(history.known(ORIGIN))
    assert set(kept) >= known & set(live)
    if len(live) + 1 < room:
        assert set(kept) >= set(live)
    history.expire(before=100, obsolete_before=100)
    assert (history.size, history.known(ORIGIN), list(history.changed_since(0))) == (
        0,
        Ranges(),
        [],
    )


def test_a_window_keeps_only_so_many_gaps():
    seen, origin = DuplicateFilter(max_gaps=8), ("a:1", 0)
    for number in range(0, 200, 2):
        assert seen.add(origin, number)
        assert len(seen.of(origin).edges) <= 16
    assert not seen.add(origin, 1)
    assert seen.add(origin, 197)


@given(st.lists(st.sampled_from([None, None, "x", "y", "z"]), max_size=80), st.integers(7, 20))
def test_a_history_can_keep_last_values_beyond_all_else(keys, room):
    history = History(room * OVERHEAD, keep_last_values=True)
    for number, key in enumerate(keys):
        history.add(ORIGIN, number, number, 0, key, now=number)
        assert len(history) * OVERHEAD == history.size <= room * OVERHEAD
    history.expire(before=100, obsolete_before=100)
    last = sorted({key: number for number, key in enumerate(keys) if key}.values())
    assert [n for n in range(len(keys)) if history.get(ORIGIN, n)] == last
    assert list(history.last_values(ORIGIN)) == last
    assert history.forgotten(ORIGIN)[0] == len(keys)


def test_last_values_take_at_most_half_of_a_history():
    history = History(10 * OVERHEAD, keep_last_values=True)
    for number in range(100):
        history.add(ORIGIN, number, number, 0, f"k{number}", now=0)
    history.expire(before=1, obsolete_before=1)
    assert list(history.last_values(ORIGIN)) == [95, 96, 97, 98, 99]


bursts = st.lists(st.lists(st.sampled_from([None, *"abcdefghij"]), min_size=1, max_size=6))


@given(bursts, st.integers(12, 60), st.booleans(), st.randoms())
def test_a_history_treats_the_rows_of_keyed_batches_as_single_messages(bursts, room, shuffle, rng):
    history, keys = History(room * (OVERHEAD + 1), keep_last_values=True), {}
    ends = itertools.accumulate(map(len, bursts))
    arrivals = [(end - len(burst), burst) for end, burst in zip(ends, bursts, strict=True)]
    if shuffle:
        rng.shuffle(arrivals)
    for start, burst in arrivals:
        numbers = range(start, start + len(burst))
        history.add_keyed(ORIGIN, start, "label", [bytes([n % 256]) for n in numbers], burst, 0)
        keys |= zip(numbers, burst, strict=True)
        kept = {n: found for n in keys if (found := history.get(ORIGIN, n))}
        assert len(kept) == len(history) <= room
        assert history.size == len(kept) * (OVERHEAD + 1)
        assert set(history.last_values(ORIGIN)) <= set(kept)
        for number, found in kept.items():
            assert found == (("label", bytes([number % 256])), 1, keys[number], 0)
        if not shuffle:
            live = {n for n, key in keys.items() if key is None}
            live.update({key: n for n, key in keys.items() if key}.values())
            assert {n for n in kept if not history.is_obsolete(ORIGIN, n)} == live & set(kept)
            if len(keys) <= room or (room >= 16 and None not in keys.values()):
                assert live <= set(kept)
    history.expire(1, 1)
    assert not any(history.is_obsolete(ORIGIN, n) for n in keys if history.get(ORIGIN, n))
    assert {n for n in keys if history.get(ORIGIN, n)} == set(history.last_values(ORIGIN))
