"""What is wanted of the measured outputs: objectives to raise, lower or match, and limits."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from botorch.acquisition.multi_objective import MCMultiOutputObjective
from torch import Tensor

from r2bo._utilities.base import R2Utility
from r2bo._utilities.hypervolume import HypervolumeUtility
from r2bo.pareto import is_pareto_optimal

_SHARPNESS = 1e-3  # a constraint's temperature, as a share of the median distance from its bound


class Limit(NamedTuple):
    """Met where `side * (output - bound)` is at most zero, so `side` is 1 for an upper limit."""

    column: int
    side: float
    bound: float

    def __call__(self, Y: Tensor) -> Tensor:
        return self.side * (Y[..., self.column] - self.bound)


class Goals(NamedTuple):
    """The first M outputs are the objectives.

    Attributes:
        signs: 1 to maximize each or match its target, and -1 to minimize it.
        targets: The value that each is to match, or NaN.
        caps: For each, a value above which it counts as no better. By default there are none.
        formulas: The outputs that are known, each with its expression of the inputs.
        ranges: The outputs that cannot leave a range, each with its least and greatest value.
        tests: The outputs that are 1 for a pass and 0 for a fail. Each has a limit at one half.
    """

    signs: tuple[float, ...]
    targets: tuple[float, ...]
    limits: tuple[Limit, ...]
    caps: tuple[float, ...] = ()
    formulas: tuple[tuple[int, Any], ...] = ()
    ranges: tuple[tuple[int, float, float], ...] = ()
    tests: tuple[int, ...] = ()

    @classmethod
    def plain(cls, maximize: Sequence[bool], num_constraints: int = 0) -> Self:
        """Further outputs are constraints, met where they are at most zero."""
        M = len(maximize)
        limits = tuple(Limit(M + index, 1.0, 0.0) for index in range(num_constraints))
        signs = tuple(2.0 * flag - 1 for flag in maximize)
        return cls(signs=signs, targets=(math.nan,) * M, limits=limits)

    @property
    def M(self) -> int:
        return len(self.signs)

    @property
    def num_outputs(self) -> int:
        return max([self.M, *(limit.column + 1 for limit in self.limits)])

    @property
    def measured(self) -> list[int]:
        """The outputs that are told."""
        return [k for k in range(self.num_outputs) if k not in dict(self.formulas)]

    def only(self, columns: Sequence[int]) -> "Goals":
        """Return the goals of some outputs, in their order. None of those may be a test."""

        def renumbered(entries: Sequence[Any]) -> tuple[Any, ...]:
            """Keep the entries that start with one of the columns, with its new number."""
            kept = [entry for entry in entries if entry[0] in columns]
            return tuple((columns.index(column), *rest) for column, *rest in kept)

        objectives = [column for column in columns if column < self.M]
        return Goals(
            signs=tuple(self.signs[column] for column in objectives),
            targets=tuple(self.targets[column] for column in objectives),
            limits=tuple(Limit(*fields) for fields in renumbered(self.limits)),
            formulas=renumbered(self.formulas),
            ranges=renumbered(self.ranges),
        )

    def objectives(self, Y: Tensor) -> Tensor:
        """Map `... x outputs` values to `... x M` objectives, which are maximized."""
        values = Y[..., : self.M] * Y.new_tensor(self.signs)
        if self.caps:
            values = values.clamp_max(Y.new_tensor(self.caps))
        if all(map(math.isnan, self.targets)):
            return values
        targets = Y.new_tensor(self.targets)
        return values.where(targets.isnan(), -(values - targets.nan_to_num()).abs())

    def margins(self, Y: Tensor) -> Tensor:
        """Map them to one value for each limit, which is met where that is at most zero."""
        return torch.cat([Y[..., :0], *(limit(Y)[..., None] for limit in self.limits)], -1)

    def best_rows(self, Y: Tensor) -> Tensor:
        """Return which rows are complete, feasible and not dominated by another such row."""
        values = self.objectives(Y.double())
        valid = values.isfinite().all(-1) & (self.margins(Y.double()) <= 0).all(-1)
        result = valid.clone()
        result[valid] = is_pareto_optimal(values[valid])
        return result

    def good_sides(self, outputs: int) -> list[int]:
        """For each output, return 1 if a far high value is good, -1 if a far low one is, or 0."""
        bad: list[set[float]] = [set() for _ in range(outputs)]
        for column, (sign, target) in enumerate(zip(self.signs, self.targets, strict=True)):
            bad[column] |= {-sign} if math.isnan(target) else {-1, 1}
        for limit in self.limits:
            bad[limit.column].add(limit.side)
        return [-int(sum(sides)) for sides in bad]

    def signed(self, Y: Tensor) -> tuple[Self, Tensor]:
        """Return the same goals for outputs with no objective to minimize, and their factors."""
        factors = [*self.signs, *[1.0] * (Y.shape[-1] - self.M)]
        limits = []
        for column, side, bound in self.limits:
            factor = factors[column]
            limits.append(Limit(column=column, side=side * factor, bound=bound * factor))
        ranges = []
        for column, *ends in self.ranges:
            low, high = sorted(factors[column] * end for end in ends)
            ranges.append((column, low, high))
        goals = self._replace(signs=(1.0,) * self.M, limits=tuple(limits), ranges=tuple(ranges))
        return goals, Y.new_tensor(factors)

    def adapted(self, utility: R2Utility | None, seed: int, like: Tensor) -> R2Utility:
        """Return the utility of `objectives`, given that of the measured values, or the default.

        Limits on objectives fill in a hypervolume's missing reference point.
        """
        signs = like.new_tensor(self.signs)
        if utility is None:
            result: R2Utility = HypervolumeUtility(seed=seed)
        else:
            result = utility.rescale(signs, like.new_tensor(self.targets))
        worst = like.new_tensor([self._worst_allowed(m) for m in range(self.M)])
        return result.with_worst(worst)

    def _worst_allowed(self, m: int) -> float:
        """Return the least value of objective m that its limits allow, or NaN if there is none."""
        sign = self.signs[m]
        target = self.targets[m]
        bound_by_side = {limit.side: limit.bound for limit in self.limits if limit.column == m}
        if math.isnan(target):
            return sign * bound_by_side[-sign] if -sign in bound_by_side else math.nan
        if len(bound_by_side) == 2:
            return -max(abs(bound - target) for bound in bound_by_side.values())
        return math.nan

    def objective(self) -> MCMultiOutputObjective | None:
        """Return `objectives` for an acquisition function, or `None` if it changes nothing."""
        is_plain = min(self.signs) > 0 and all(map(math.isnan, self.targets))
        return None if is_plain and not (self.limits or self.caps) else _Objectives(self)

    def eta(self, Y: Tensor) -> Tensor:
        """Return the temperature of each limit's sigmoid, given the `n x outputs` values so far."""
        distances = self.margins(Y).abs()
        if not self.limits:
            return distances[0]
        typical = distances.where(distances > 0, torch.nan).nanquantile(0.5, 0)
        return _SHARPNESS * typical.nan_to_num(1.0)


class _Objectives(MCMultiOutputObjective):
    def __init__(self, goals: Goals) -> None:
        super().__init__()
        self.goals = goals

    def forward(self, samples: Tensor, X: Tensor | None = None) -> Tensor:
        return self.goals.objectives(samples)
