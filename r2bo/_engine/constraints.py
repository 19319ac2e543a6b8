"""Constraints on the model's outputs, as BoTorch's `constraints`, `eta` and `fat` give them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from r2bo._support import checks
from r2bo._support.modules import converted

Function = Callable[[Tensor], Tensor]
_REMEDY = (
    "Write y <= 4 as y - 4. If a constraint gives the probability of being feasible, pass fat=None "
    "to an acquisition function, or a list with None in its place."
)


class Constraints(NamedTuple):
    """C functions of samples, each met where it is at most zero.

    Attributes:
        eta: The `C` temperatures of their sigmoids.
        fat: For each, whether its sigmoid has a fat tail.
    """

    functions: tuple[Function, ...]
    eta: Tensor
    fat: tuple[bool, ...]


@dataclasses.dataclass(frozen=True)
class _LogOdds:
    """Minus the log odds of a probability. A sigmoid at temperature one gives that back."""

    probability: Function

    def __call__(self, samples: Tensor) -> Tensor:
        chances = self.probability(samples)
        if checks.takes_double(chances):
            chances = chances.double()
        if checks.is_cheap_to_check(chances):
            bad = chances[~((chances >= 0) & (chances <= 1 + 1e-6))]
            if len(bad):
                raise ValueError(
                    "constraints must give probabilities from 0 to 1 where fat is None, got "
                    f"{bad[0].item()}"
                )
        precision = torch.finfo(chances.dtype)
        chances = chances.clamp(max(1e-300, precision.tiny), 1 - precision.eps / 2)
        return (-chances).log1p() - chances.log()


def read_constraints(constraints: Any, eta: Tensor | float, fat: Any, like: Tensor) -> Constraints:
    """Check the three arguments. A constraint whose `fat` is `None` gives a probability."""
    is_list = isinstance(constraints, list | tuple) and all(map(callable, constraints))
    if constraints is not None and not is_list:
        raise TypeError(f"constraints must be a list of callables or None, got {constraints!r}")
    if not constraints:
        return Constraints((), like.new_empty(0), ())
    temperatures = converted(_read_eta(eta, len(constraints)), like)
    tails = _read_fat(fat, len(constraints))
    functions = list(constraints)
    for index, tail in enumerate(tails):
        if tail is None:
            functions[index] = _LogOdds(functions[index])
            temperatures[index] = 1.0
    return Constraints(tuple(functions), temperatures, tuple(map(bool, tails)))


def _read_eta(eta: Tensor | float, count: int) -> Tensor:
    values = torch.atleast_1d(checks.tensor("eta", eta, "() or constraints", (0, 1)))
    if len(values) not in (1, count) or not (values > 0).all():
        raise ValueError(
            f"eta must be a positive number, or one for each of {count} constraints, "
            f"got {values.tolist()}"
        )
    return values.expand(count).clone()


def _read_fat(fat: Any, count: int) -> list[bool | None]:
    given = fat.tolist() if isinstance(fat, Tensor | np.ndarray) else fat
    tails = list(given) if isinstance(given, list | tuple) else [given] * count
    if len(tails) != count or any(tail not in (True, False, None) for tail in tails):
        raise ValueError(
            f"fat must be True, False or None, or a list with one for each of {count} "
            f"constraints, got {fat!r}"
        )
    return tails


def refuse_truths(value: Tensor) -> None:
    """True would count as one, and so as infeasible."""
    if value.dtype == torch.bool:
        raise TypeError(
            "constraints must give numbers that are negative where a point is feasible, got True "
            f"and False. {_REMEDY}"
        )


def warn_of_indicators(values: Tensor) -> None:
    """Take `... x C` values of the constraints. Warn of a test that was turned into numbers."""
    columns = values.flatten(0, -2)
    is_one = columns == 1
    is_indicator = (is_one | (columns == 0)).all(0) & is_one.any(0)
    if is_indicator.any():
        checks.warn(
            f"The constraints {is_indicator.nonzero()[:, 0].tolist()} give only 0 and 1 at "
            f"X_baseline, and 1 counts as infeasible. {_REMEDY}"
        )
