"""From the text of an expression to its tree. Expressions come from files, and are never executed.

docs/spaces.md describes the language.
"""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

MAX_LENGTH = 4000
MAX_DEPTH = 25
FUNCTIONS = ("abs", "exp", "log", "log10", "max", "min", "sqrt")
_CONSTANTS = {"True": True, "False": False, "None": None}
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    |(?P<symbol>(?:and|or|not|in)\b|\*\*|[<>=!]=|[-+*/<>()\[\],])
    |(?P<word>[^\W\d]\w*)
    |`(?P<name>[^`]+)`
    |(?P<label>'[^']*'|"[^"]*")""",
    re.VERBOSE,
)
_HINTS = {
    ".": "an attribute",
    "^": "'^' (a power is written **)",
    "=": "'=' (a comparison is written ==)",
    "&": "'&' (write and)",
    "|": "'|' (write or)",
    **dict.fromkeys("'\"`", "a quotation mark that is not closed"),
}


class Node(NamedTuple):
    """A token, or a part of an expression.

    Attributes:
        place: The index in the text that an error points to.
        value: A constant, a name, or the operators between the `parts`.
    """

    kind: str
    place: int
    value: Any = None
    parts: tuple["Node", ...] = ()


class Source(NamedTuple):
    """The text of an expression, and the argument that it was given as."""

    argument: str
    text: str

    def refusal(self, place: int, expected: str, got: str) -> ValueError:
        start = max(0, place - 40)
        end = place + 40
        shown = self.text[start:end]
        if start > 0:
            shown = f"...{shown}"
        if end < len(self.text):
            shown = f"{shown}..."
        return ValueError(
            f"{self.argument} must have {expected} at character {place + 1} of {shown!r}, got {got}"
        )


def parse(source: Source) -> Node:
    argument, text = source
    if not isinstance(text, str):
        raise TypeError(f"{argument} must be an expression written as text, got {text!r}")
    if len(text) > MAX_LENGTH:
        raise ValueError(
            f"{argument} must have at most {MAX_LENGTH:,} characters, got {len(text):,}"
        )
    parser = _Parser(source)
    tree = parser.expression()
    parser.expect("end", "an operator or its end")
    return tree


def _tokens(source: Source) -> Iterator[Node]:
    text = source.text
    place = _after_spaces(text, 0)
    while place < len(text):
        found = _TOKEN.match(text, place)
        if not found:
            got = _HINTS.get(text[place], repr(text[place]))
            raise source.refusal(place, "a name, a number, a label or an operator", got)
        yield _token(source, found)
        place = _after_spaces(text, found.end())
    yield Node("end", len(text))


def _after_spaces(text: str, place: int) -> int:
    return len(text) - len(text[place:].lstrip())


def _token(source: Source, found: re.Match[str]) -> Node:
    place = found.start()
    kind = found.lastgroup
    text = found[kind or 0]
    if kind == "symbol":
        return Node(text, place, text)
    if kind == "number":
        if math.isinf(float(text)):
            raise source.refusal(place, "a finite number", text)
        return Node("constant", place, float(text))
    if kind == "label":
        return Node("constant", place, text[1:-1])
    if kind == "word" and text in _CONSTANTS:
        return Node("constant", place, _CONSTANTS[text])
    return Node("name", place, text)


class _Parser:
    """Recursive descent, with Python's precedence. A run of equal operators is one node."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._tokens = _tokens(source)
        self._depth = -1
        self._next = next(self._tokens)

    def _take(self, *kinds: str) -> Node | None:
        token = self._next
        if token.kind not in kinds:
            return None
        self._next = next(self._tokens, token)
        return token

    def _unexpected(self, expected: str) -> ValueError:
        got = "its end" if self._next.kind == "end" else repr(self._next.value)
        return self._source.refusal(self._next.place, expected, got)

    def expect(self, kind: str, expected: str = "") -> None:
        if not self._take(kind):
            raise self._unexpected(expected or repr(kind))

    def _nested(self, part: Callable[[], Node]) -> Node:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            expected = f"at most {MAX_DEPTH} levels of nesting"
            raise self._source.refusal(self._next.place, expected, "more")
        result = part()
        self._depth -= 1
        return result

    def _run(self, kind: str, symbols: tuple[str, ...], part: Callable[[], Node]) -> Node:
        parts = [part()]
        between = []
        while token := self._take(*symbols):
            between.append(token.kind)
            parts.append(part())
        return Node(kind, parts[0].place, tuple(between), tuple(parts)) if between else parts[0]

    def expression(self) -> Node:
        return self._nested(lambda: self._run("or", ("or",), self._conjunction))

    def _conjunction(self) -> Node:
        return self._run("and", ("and",), self._negation)

    def _negation(self) -> Node:
        token = self._take("not")
        if token:
            return Node("not", token.place, parts=(self._nested(self._negation),))
        return self._comparison()

    def _comparison(self) -> Node:
        left = self._run("chain", _COMPARISONS, self._sum)
        if left.kind == "chain":  # a < b < c means a < b and b < c
            pairs = zip(left.value, left.parts, left.parts[1:], strict=False)
            tests = tuple(Node("compare", a.place, symbol, (a, b)) for symbol, a, b in pairs)
            return Node("and", left.place, parts=tests)
        if self._take("in"):
            return self._membership(left)
        if self._take("not"):
            self.expect("in")
            return Node("not", left.place, parts=(self._membership(left),))
        return left

    def _membership(self, left: Node) -> Node:
        """Parse the list after `in`. The test a in [b, c] means a == b or a == c."""
        bracket = self._take("(", "[")
        if not bracket:
            raise self._unexpected("a list in brackets")
        items = self._items(")" if bracket.kind == "(" else "]")
        tests = tuple(Node("compare", left.place, "==", (left, item)) for item in items)
        return Node("or", left.place, parts=tests)

    def _items(self, closing: str) -> tuple[Node, ...]:
        items = [self.expression()]
        while self._take(",") and self._next.kind != closing:
            items.append(self.expression())
        self.expect(closing)
        return tuple(items)

    def _sum(self) -> Node:
        return self._run("arithmetic", ("+", "-"), self._product)

    def _product(self) -> Node:
        return self._run("arithmetic", ("*", "/"), self._signed)

    def _signed(self) -> Node:
        token = self._take("+", "-")
        if token:
            operand = self._nested(self._signed)
            if token.kind == "-" and operand.kind == "constant" and type(operand.value) is float:
                return Node("constant", token.place, 0.0 - operand.value)  # it may be a label
            parts = Node("constant", token.place, 0.0), operand
            return Node("arithmetic", token.place, (token.kind,), parts)
        base = self._atom()
        if not self._take("**"):
            return base
        return Node("arithmetic", base.place, ("**",), (base, self._nested(self._signed)))

    def _atom(self) -> Node:
        if self._take("("):
            inner = self.expression()
            self.expect(")")
            return inner
        token = self._take("constant", "name")
        if not token:
            raise self._unexpected("a name, a number or a label")
        if token.kind == "constant" or self._next.kind != "(":
            return token
        return self._call(token)

    def _call(self, token: Node) -> Node:
        if token.value not in FUNCTIONS:
            expected = f"one of the functions {', '.join(FUNCTIONS)}"
            raise self._source.refusal(token.place, expected, f"a call of {token.value!r}")
        self.expect("(")
        parts = self._items(")")
        takes_several = token.value in ("min", "max")
        if takes_several != (len(parts) > 1):
            expected = "two or more arguments" if takes_several else "one argument"
            raise self._source.refusal(token.place, f"{expected} of {token.value}", str(len(parts)))
        return Node("call", token.place, token.value, parts)
