"""Reads filter expressions.

either     = both ("or" both)*
both       = term ("and" term)*
term       = "not" term | "(" either ")" | operand (sign operand)* | operand ["not"] "in" among
among      = field | "[" constant ("," constant)* "]"
operand    = field | constant
field      = name ("." name)* | "$topic"
"""

from __future__ import annotations

import json
import math
import re
from typing import NamedTuple

from layerkit.kernel.errors import FilterError, Malformed

from .caching import cached
from .tree import (
    EVERYTHING,
    KEYWORDS,
    MIRRORED,
    NOTHING,
    TOPIC,
    Comparison,
    Constant,
    Contains,
    Field,
    Filter,
    Operand,
    all_of,
    among,
    any_of,
)

#: Characters in a filter, also in the one that a node announces for all its subscriptions.
MAX_LENGTH = 16384
#: Brackets and `not`s within one another.
MAX_DEPTH = 32

_NAME = r"(?:[^\W\d]\w*|`[^`]+`)"
_TOKEN = re.compile(
    rf"""(?P<number>[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)(?![\w.])
      | (?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | (?P<name>\$topic\b|{_NAME}(?:\.{_NAME})*)
      | (?P<mark>[=!<>]=|[<>()\[\],])""",
    re.VERBOSE | re.DOTALL,
)
_SPACE = re.compile(r"\s*")
_WORDS: dict[str, Constant] = {"true": True, "false": False, "null": None, "none": None}


@cached(len)
def parse(text: str) -> Filter:
    """The filter that `text` describes. Raises `FilterError`."""
    if len(text) > MAX_LENGTH:
        raise FilterError(f"a filter may have {MAX_LENGTH} characters at most", text, MAX_LENGTH)
    return _Parser(text).whole()


def read_filter(text: str) -> Filter:
    """A filter from the network. Raises `Malformed`, with the place of the fault."""
    try:
        return parse(text)
    except FilterError as error:
        raise Malformed(str(error)) from None


def subscription(topic: str | None, where: str | None) -> Filter:
    """The filter of one call of `subscribe`."""
    if not isinstance(where, str | None):
        raise FilterError(f"`where` must be a string, not {type(where).__name__}")
    parts = [] if topic is None else [Comparison(TOPIC, "==", topic)]
    return all_of(parts if where is None else [*parts, parse(where)])


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


class _Parser:
    """Recursive descent, with a method for each rule of the grammar above."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._end = 0
        self._token = self._scan()

    def whole(self) -> Filter:
        result = self._either(0)
        if self._token.kind != "end":
            raise self._error("expected `and`, `or` or the end")
        return result

    def _either(self, depth: int) -> Filter:
        parts = [self._both(depth)]
        while self._take("or"):
            parts.append(self._both(depth))
        return any_of(parts)

    def _both(self, depth: int) -> Filter:
        parts = [self._term(depth)]
        while self._take("and"):
            parts.append(self._term(depth))
        return all_of(parts)

    def _term(self, depth: int) -> Filter:
        if depth > MAX_DEPTH:
            raise self._error(f"a filter may nest {MAX_DEPTH} deep at most")
        if self._take("not"):
            return self._term(depth + 1).negated()
        if self._take("("):
            inner = self._either(depth + 1)
            self._expect(")")
            return inner
        start = self._token
        left = self._operand()
        if self._token.kind in ("in", "not"):
            return self._membership(left, start)
        parts = []
        while (sign := self._token.kind) in MIRRORED:
            self._advance()
            right = self._operand()
            parts.append(self._comparison(left, sign, right, start))
            left = right
        if parts:
            return all_of(parts)
        if isinstance(left, bool):
            return EVERYTHING if left else NOTHING
        if isinstance(left, Field) and self._token.kind in ("and", "or", ")", "end"):
            return Comparison(left, "==", True)
        raise self._error("expected a comparison, such as `==` or `in`")

    def _comparison(self, left: Operand, sign: str, right: Operand, start: _Token) -> Filter:
        if isinstance(right, Field) and (not isinstance(left, Field) or right < left):
            return Comparison(right, MIRRORED[sign], left)
        if isinstance(left, Field):
            return Comparison(left, sign, right)
        raise self._error("one side of a comparison must be a field", start)

    def _membership(self, left: Operand, start: _Token) -> Filter:
        wanted = not self._take("not")
        self._expect("in")
        closing = {"[": "]", "(": ")"}.get(self._token.kind)
        if closing is None:
            token, right = self._token, self._operand()
            if not isinstance(right, Field):
                raise self._error("expected a list or a field after `in`", token)
            return Contains(left, right, wanted)
        if not isinstance(left, Field):
            raise self._error("expected a field before `in` and a list", start)
        self._advance()
        values = []
        while self._token.kind != closing:
            token, value = self._token, self._operand()
            if isinstance(value, Field):
                raise self._error("a list holds only numbers and quoted texts", token)
            values.append(value)
            if not self._take(","):
                break
        self._expect(closing)
        return among(left, values, wanted)

    def _operand(self) -> Operand:
        token = self._token
        value: Operand
        if token.kind == "number":
            value = self._number(token.text)
        elif token.kind == "text":
            value = self._string(token.text)
        elif token.kind in _WORDS:
            value = _WORDS[token.kind]
        elif token.kind == "name":
            names = tuple(name.strip("`") for name in re.findall(_NAME, token.text))
            value = TOPIC if token.text == "$topic" else Field(names)
        else:
            raise self._error("expected a field, a number or a quoted text")
        self._advance()
        return value

    def _number(self, text: str) -> int | float:
        if len(text) > 40 or not math.isfinite(number := float(text)):
            raise self._error("the number is too large or too long")
        if text.lstrip("+-").isdigit():
            return int(text)
        return int(number) if number.is_integer() and abs(number) < 2**64 else number

    def _string(self, quoted: str) -> str:
        swaps = {"\\'": "'", '"': '\\"'}
        inner = re.sub(r'\\.|"', lambda m: swaps.get(m[0], m[0]), quoted[1:-1], flags=re.DOTALL)
        try:
            text: str = json.loads(f'"{inner}"', strict=False)
            text.encode()
        except ValueError:
            raise self._error("the text has a wrong escape or is not valid Unicode") from None
        return text

    def _scan(self) -> _Token:
        start = _SPACE.match(self._text, self._end).end()  # type: ignore[union-attr]
        if start == len(self._text):
            return _Token("end", "", start)
        match = _TOKEN.match(self._text, start)
        if match is None:
            hints = {"=": "write `==` to compare", "&": "write `and`", "|": "write `or`"}
            hints |= dict.fromkeys("\"'`", "the quote is never closed")
            problem = hints.get(self._text[start], "this has no meaning in a filter")
            raise FilterError(problem, self._text, start)
        self._end = match.end()
        word = match[0].lower()
        kind = word if match.lastgroup == "mark" or word in KEYWORDS else str(match.lastgroup)
        return _Token(kind, match[0], start)

    def _advance(self) -> None:
        self._token = self._scan()

    def _take(self, kind: str) -> bool:
        if found := self._token.kind == kind:
            self._advance()
        return found

    def _expect(self, kind: str) -> None:
        if not self._take(kind):
            raise self._error(f"expected `{kind}`")

    def _error(self, problem: str, token: _Token | None = None) -> FilterError:
        return FilterError(problem, self._text, (token or self._token).position)
