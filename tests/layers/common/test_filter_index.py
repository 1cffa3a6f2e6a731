from hypothesis import given, settings
from hypothesis import strategies as st

from layerkit.filters import parse
from layerkit.filters.index import FilterIndex

FIELDS = st.sampled_from(["a", "b", "c.d", "$topic"])
CONSTANTS = st.sampled_from(["0", "1", "1.5", "true", "null", "'x'", "'xy'"])
SIGNS = st.sampled_from(["==", "!=", "<", "<=", ">", ">="])
TERMS = st.one_of(
    st.builds("{} {} {}".format, FIELDS, SIGNS, CONSTANTS | FIELDS),
    st.builds("{} in [{}, {}]".format, FIELDS, CONSTANTS, CONSTANTS),
    st.builds("{} in {}".format, CONSTANTS | FIELDS, FIELDS),
    st.sampled_from(["true", "false"]),
)
FILTERS = st.recursive(
    TERMS,
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from(["and", "or"]), inner)
        | inner.map("not {}".format)
    ),
    max_leaves=4,
).map(parse)
VALUES = [0, 1, 1.0, 1.5, 2, True, None, "x", "xy", "z", float("nan"), [1, "x", [2]], {"d": 1}, b""]


@settings(max_examples=60)
@given(st.lists(FILTERS, min_size=4, max_size=12, unique=True), st.randoms(use_true_random=True))
def test_it_finds_what_trying_every_filter_finds(filters, random):
    index, kept = FilterIndex(), filters[2:]
    for each in filters:
        index.add(each)
    for each in filters[:2]:
        index.remove(each)
    for _ in range(60):
        topic = random.choice([None, "x", "xy"])
        payload = {name: random.choice(VALUES) for name in random.sample("abc", 2)}
        found = sorted(each.text for each in index.matching(topic, payload))
        assert found == sorted(each.text for each in kept if each.matches(topic, payload))
    for each in kept:
        index.remove(each)
    assert (len(index), index._by_field) == (0, {})


def test_it_tries_few():
    index = FilterIndex()
    for n in range(1000):
        for text in (f"$topic == 'news' and desk == {n}", f"price > {n}", f"{n} in tags"):
            index.add(parse(text))
    assert len(index.candidates("news", {"desk": 7, "price": 2.5, "tags": [1, 2]})) == 1 + 3 + 2
