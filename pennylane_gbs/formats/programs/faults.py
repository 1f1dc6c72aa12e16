"""Why a program is refused, and where in it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from ...errors import LimitError

MOST_STATEMENTS = 1_000_000
MOST_TERMS = 50_000_000
"""Numbers, names and signs in all formulas, once loops and definitions are written out."""

DEEPEST = 150
"""Brackets, signs and powers inside one another; and files that include one another."""


class Unsupported(ValueError):
    """The language allows it, but it makes no Gaussian state here."""


def check_count(statements: float, terms: float = 0) -> None:
    """Refuse loops and definitions that would expand without end."""
    limits = (statements, MOST_STATEMENTS, "operations"), (terms, MOST_TERMS, "terms of formulas")
    for count, most, unit in limits:
        if count > most:
            raise LimitError(
                f"The program expands past the limit of {most:,} {unit}. Shorten its loops and "
                "definitions."
            )


def too_deep() -> LimitError:
    return LimitError(
        f"The program is nested past the limit of {DEEPEST} levels. Give the inner parts names."
    )


@contextmanager
def at(place: Callable[[], str], if_valid: Callable[[], str] | None = None) -> Iterator[None]:
    """Errors inside begin with the place in the program; `Unsupported` ones with `if_valid`."""
    try:
        yield
    except RecursionError:
        raise too_deep() from None
    except LimitError:
        raise
    except Unsupported as error:
        raise Unsupported(f"{(if_valid or place)()}: {str(error).rstrip('.')}.") from None
    except (ValueError, TypeError, IndexError, OverflowError) as error:
        raise ValueError(f"{place()}: {str(error).rstrip('.')}.") from None


def in_text(
    origin: str, language: str, line: Callable[[], int] | None = None
) -> AbstractContextManager:
    def where() -> str:
        return f", at line {line()}" if line else ""

    return at(
        lambda: f"{origin} is not a valid {language} program{where()}",
        lambda: f"{origin} cannot be used{where()}",
    )
