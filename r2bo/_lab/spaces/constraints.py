"""The kinds of constraint on inputs, as users declare them."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from r2bo._lab.spaces.parser import Source, parse
from r2bo._support import checks


@dataclasses.dataclass(frozen=True)
class Linear:
    """The constraint `lower <= sum(coefficient * input) <= upper`. Equal limits give an equality.

    Args:
        coefficients: A number for each numeric input that takes part, by name. An input that does
            not apply to a run counts as zero.
        lower: The least value of the sum, in the inputs' own units, or `None` for no limit.
        upper: Its greatest value, or `None`.

    Raises:
        ValueError: If there is no limit, or `lower` is above `upper`.

    Examples:
        >>> print(Linear({"water": 1, "oil": 1}, lower=1, upper=1))
        water + oil = 1
    """

    coefficients: Mapping[str, float]
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.coefficients, Mapping) or not self.coefficients:
            raise TypeError(
                f"coefficients must be a dict from names to numbers, got {self.coefficients!r}"
            )
        fields = vars(self)
        fields["coefficients"] = {
            name: checks.number(f"the coefficient of {name!r}", value, -math.inf)
            for name, value in self.coefficients.items()
        }
        fields["lower"], fields["upper"] = checks.interval("Linear", (self.lower, self.upper))

    def __str__(self) -> str:
        terms = " + ".join(k if c == 1 else f"{c:g} {k}" for k, c in self.coefficients.items())
        if self.lower == self.upper:
            return f"{terms} = {self.lower:g}"
        text = terms
        if self.lower is not None:
            text = f"{self.lower:g} <= {text}"
        if self.upper is not None:
            text = f"{text} <= {self.upper:g}"
        return text


@dataclasses.dataclass(frozen=True)
class AtMost:
    """At most `count` of some numeric inputs are in use. All the others are exactly zero.

    Args:
        count: How many may differ from zero.
        names: The inputs. One whose range leaves out zero is always in use, unless its `when` says
            that it does not apply.

    Raises:
        ValueError: If `count` is negative, or a name comes twice.

    Examples:
        >>> print(AtMost(2, ["epoxy", "acrylic", "alkyd"]))
        at most 2 of epoxy, acrylic, alkyd
    """

    count: int
    names: Sequence[str]

    def __post_init__(self) -> None:
        names = checks.names("names", self.names)
        if not names:
            raise ValueError(f"names must hold an input, got {self.names!r}")
        vars(self).update(count=checks.integer("count", self.count, low=0), names=tuple(names))

    def __str__(self) -> str:
        return f"at most {self.count} of {', '.join(self.names)}"


@dataclasses.dataclass(frozen=True)
class Condition:
    """A test of the inputs that every run must meet.

    Args:
        expression: The test as text, with the inputs' names, numbers, labels in quotation marks,
            arithmetic, comparisons, `and`, `or`, `not` and `in`. It is parsed, and never executed.

    Raises:
        ValueError: If the text cannot be parsed. Its names are checked when a space is made.

    Examples:
        >>> print(Condition("not (solvent == 'MEK' and cure > 80)"))
        not (solvent == 'MEK' and cure > 80)
    """

    expression: str

    def __post_init__(self) -> None:
        parse(Source("Condition", self.expression))

    def __str__(self) -> str:
        return self.expression


Constraint: TypeAlias = Linear | AtMost | Condition


def read_constraints(constraints: Any) -> tuple[Constraint, ...]:
    given = () if constraints is None else constraints
    if not isinstance(given, Sequence) or not all(isinstance(one, Constraint) for one in given):
        raise TypeError(
            f"constraints must be a list of Linear, AtMost and Condition, got {constraints!r}"
        )
    return tuple(given)
