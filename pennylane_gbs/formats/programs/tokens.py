"""The words and the arithmetic that Blackbird and XIR share. Nothing here runs a user's code."""

import math
import re
from collections.abc import Callable
from typing import Any, TypeVar

from .faults import DEEPEST, Unsupported, too_deep
from .formulas import array_of, call, parameter

T = TypeVar("T")

NUMBER = r"(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf'{NUMBER}[jJ]?|[A-Za-z_][A-Za-z0-9_]*|"[^"\n]*"|\*\*|\.\.\.?|\S')
_COMPLEX = re.compile(rf'"[^"]*"|([-+]?)(?<![\w.])({NUMBER}[-+]{NUMBER}[jJ])(?=(\s*[*/])?)')
CONSTANTS = {
    **dict.fromkeys(("pi", "PI"), math.pi),
    **dict.fromkeys(("True", "true"), True),
    **dict.fromkeys(("False", "false"), False),
}
"""What these names mean unless the program gives them another value."""


def with_whole_complex(text: str) -> str:
    """Brackets around each `-1+2j`, which without spaces is one number, sign and all."""

    def bracketed(match: re.Match) -> str:
        sign, number, in_product = match.groups()
        if number is None:
            return match[0]
        before = text[max(match.start() - 80, 0) : match.start()].rstrip()
        if sign and re.match(r"[\w.)\]}]", before[-1:]):  # the sign is that of a sum
            return f"{sign}({number})" if in_product else match[0]
        return f"({match[0]})"

    return _COMPLEX.sub(bracketed, text) if "j" in text or "J" in text else text


class Tokens:
    """Reads text word by word.

    Args:
        lookup: Gives the value of a name.
        plain_powers: Whether `-a**2` has its usual meaning. Blackbird's own reader squares `-a`.
    """

    def __init__(self, text: str, lookup: Callable[[str], Any], plain_powers: bool = True) -> None:
        self._text, self._matches, self._at = text, list(_TOKEN.finditer(text)), 0
        self.lookup, self._plain_powers = lookup, plain_powers
        self._depth = 0

    def __len__(self) -> int:
        return len(self._matches)

    @property
    def line(self) -> int:
        """The line of the next word, counted from 1."""
        end = self._matches[min(self._at, len(self._matches) - 1)].start() if self._matches else 0
        return self._text.count("\n", 0, end) + 1

    def peek(self, ahead: int = 0) -> str:
        """The next word, or "" at the end."""
        at = self._at + ahead
        return self._matches[at][0] if at < len(self._matches) else ""

    def take(self, *words: str) -> str:
        """Pass over the next word if it is one of these, and return it; otherwise ""."""
        word = self.peek()
        self._at += word in words
        return word if word in words else ""

    def expect(self, *words: str) -> None:
        if self.peek() not in words:
            raise self.unexpected(" or ".join(repr(word) if word else "the end" for word in words))
        self._at += 1

    def unexpected(self, wanted: str) -> ValueError:
        found = ascii(self.peek()[:20]) if self.peek() else "nothing more"
        return ValueError(f"expected {wanted}, but found {found}")

    def name(self) -> str:
        if not self.peek().isidentifier():
            raise self.unexpected("a name")
        return self.take(self.peek())

    def listed(self, read: Callable[[], T], end: str) -> list[T]:
        """Items between commas, up to and including `end`. A comma may precede a bracket."""
        items = [] if self.peek() == end else [read()]
        while self.take(",") and not (end and self.peek() == end):
            items.append(read())
        if self.peek() != end:
            self.expect(",", end)
        self.expect(end)
        return items

    def row(self) -> list:
        """Values between commas, with or without brackets around them all."""
        if self.take("["):
            return self.listed(self.value, "]")
        if self._opens_a_list() and self.take("("):
            return self.listed(self.value, ")")
        values = [self.value()] if self.peek() else []
        while self.take(","):
            values.append(self.value())
        return values

    def _opens_a_list(self) -> bool:
        """Whether the next bracket opens a list, as in `(0, 1)` but not in `(k + 1) * 2`."""
        if self.peek() != "(":
            return False
        ahead, depth = 1, 1
        while depth and (word := self.peek(ahead)):
            depth += (word == "(") - (word == ")")
            ahead += 1
        return self.peek(ahead) not in ("+", "-", "*", "/", "**", ",")

    def arguments(self, assignment: str) -> tuple[tuple, dict[str, Any]]:
        """What follows an opening bracket: values, then `name assignment value`."""
        args: list[Any] = []
        kwargs: dict[str, Any] = {}

        def is_named() -> bool:
            return self.peek().isidentifier() and self.peek(1) == assignment

        def read() -> None:
            if not is_named():
                if kwargs:
                    raise self.unexpected("a named argument")
                args.append(self.value())
            if is_named():  # Blackbird needs no comma before the first name
                name = self.name()
                self.expect(assignment)
                if name in kwargs:
                    raise ValueError(f"{name} is given twice")
                kwargs[name] = self.value()

        if self.peek(1) == ")" or self.peek(2) == assignment:  # and allows one after no values
            self.take(",")
        self.listed(read, ")")
        return tuple(args), kwargs

    def value(self) -> Any:
        """A number, a formula, a text, an array or a list of texts."""

        def nested() -> Any:
            return self.listed(nested, "]") if self.take("[") else self._sum()

        value = nested()
        is_array = isinstance(value, list) and {type(item) for item in value} != {str}
        return array_of(value) if is_array else value

    def _sum(self) -> Any:
        total = self._product()
        while sign := self.take("+", "-"):
            total = call(sign, total, self._product())
        return total

    def _product(self) -> Any:
        product = self._signed()
        while sign := self.take("*", "/"):
            product = call(sign, product, self._signed())
        return product

    def _signed(self, negated: bool = False) -> Any:
        self._depth += 1
        if self._depth > DEEPEST:
            raise too_deep()
        if sign := self.take("+", "-"):
            operand = self._signed(negated or sign == "-")
            value = call("*", -1.0, operand) if sign == "-" else operand
        else:
            value = self._atom()
            if self.take("**"):
                if negated and not self._plain_powers:
                    raise Unsupported("-a**b can be read in two ways; write -(a**b) or (-a)**b")
                value = call("**", value, self._signed())
        self._depth -= 1
        return value

    def _atom(self) -> Any:
        word = self.peek()
        if self.take("("):
            inner = self._sum()
            self.expect(")")
            return inner
        if self.take("{"):
            name = self.name()
            self.expect("}")
            return parameter(name)
        if re.match(NUMBER, word):
            return (complex if word[-1] in "jJ" else float)(self.take(word))
        if len(word) > 1 and word[0] == '"':
            return self.take(word)[1:-1]
        if not word.isidentifier():
            raise self.unexpected("a number, a name or '('")
        self.take(word)
        if self.take("("):
            return call(word, *self.listed(self._sum, ")"))
        if self.take("["):
            return call("[]", self.lookup(word), *self.listed(self._sum, "]"))
        return self.lookup(word)


def from_text(text: str, lookup: Callable[[str], Any]) -> Any:
    """The value of a formula that a library holds as text."""
    tokens = Tokens(text, lookup)
    value = tokens.value()
    tokens.expect("")
    return value
