import operator

import pytest
from hypothesis import given
from hypothesis import strategies as st

from layerkit.filters import FilterError, parse, subscription

PAYLOAD = {"n": 5, "s": "abc", "yes": True, "nil": None, "tags": ["x", 1], "in": {"deep": 1.5}}


@pytest.mark.parametrize(
    "text",
    [
        *(
            "n == 5.0",
            "1 < n <= 5",
            "s >= 'abc'",
            "yes",
            "yes == TRUE",
            "nil == null",
            "n != null",
        ),
        *("n in [1, 5]", "n not in (1, 2)", "'x' in tags", "'b' in s", "2 not in tags"),
        *(
            "`in`.deep < n",
            "$topic == 't'",
            "missing > 1 or n == 5",
            "not (missing > 1 and n == 4)",
        ),
    ],
)
def test_true(text):
    assert parse(text).matches("t", PAYLOAD)
    assert not parse(f"not ({text})").matches("t", PAYLOAD)


@pytest.mark.parametrize(
    "text",
    [
        "missing == 1",
        "s < 1",
        "s != 1",
        "yes == 1",
        "s in [1, 2]",
        "nil > 0",
        "1 in n",
        "n.deep == 1",
    ],
)
def test_a_missing_or_ill_typed_field_is_unknown(text):
    for payload in (PAYLOAD, None, "text", [1]):
        assert not parse(text).matches("t", payload)
        assert not parse(f"not {text}").matches("t", payload)


def test_the_canonical_form():
    assert parse("a > 1 and b == 2") == parse("b == 2 and 1 < a")
    assert parse("(a==1 or (b==2 or a==1.0)) and not c>=3").text == "(a == 1 or b == 2) and c < 3"
    assert subscription("t", "x in [2, 1, 2]").text == '$topic == "t" and x in [1, 2]'
    assert subscription(None, None).text == "true"


@pytest.mark.parametrize(
    ("text", "column", "says"),
    [
        ("price = 1", 7, "write `==`"),
        ("price <", 8, "expected a field"),
        ("a == 'open", 6, "never closed"),
        ("__import__('os')", 11, "expected a comparison"),
        ("1 < 2", 1, "must be a field"),
        ("(a == 1", 8, r"expected `\)`"),
        ("a == 1e999", 6, "too large"),
        ("", 1, "expected a field"),
        ("(" * 100, 34, "nest"),
        ("not " * 100, 133, "nest"),
        ("a" * 20000, 16385, "characters at most"),
    ],
    ids=lambda each: str(each)[:20],
)
def test_a_bad_filter_is_refused_with_its_place(text, column, says):
    with pytest.raises(FilterError, match=f"column {column} .*{says}"):
        parse(text)


SIGNS = {"==": operator.eq, "!=": operator.ne, "<": operator.lt, ">=": operator.ge}
comparisons = st.tuples(st.sampled_from("ab"), st.sampled_from(list(SIGNS)), st.integers(0, 2))
trees = st.recursive(
    comparisons,
    lambda t: (
        st.tuples(t, st.sampled_from(["and", "or"]), t) | st.tuples(st.just(""), st.just("not"), t)
    ),
    max_leaves=8,
)


def written(tree):
    return f"({' '.join(map(written, tree))})" if isinstance(tree, tuple) else str(tree)


def sql(tree, row):
    """0 is false, 1 unknown and 2 true."""
    left, word, right = tree
    if word in SIGNS:
        return 2 * SIGNS[word](row[left], right) if type(row.get(left)) is int else 1
    if word == "not":
        return 2 - sql(right, row)
    return (min if word == "and" else max)(sql(left, row), sql(right, row))


@given(trees, st.dictionaries(st.sampled_from("ab"), st.sampled_from([0, 1, 2, "x", None])))
def test_it_agrees_with_three_valued_logic_and_reads_its_own_form(tree, row):
    parsed = parse(written(tree))
    assert parsed.matches(None, row) == (sql(tree, row) == 2)
    assert parse(parsed.text) == parsed


@given(st.text())
def test_any_topic_survives_the_canonical_form(topic):
    assert parse(subscription(topic, None).text).matches(topic, None)
