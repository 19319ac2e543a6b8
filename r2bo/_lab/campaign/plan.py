"""What a campaign is meant to do: its checked arguments."""

import difflib
import math
import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from r2bo._lab.campaign.objectives import (
    Limits,
    goals_of,
    read_limits,
    read_objectives,
    read_ranges,
)
from r2bo._lab.runs import Log
from r2bo._lab.sheets.cells import Row
from r2bo._lab.sheets.titles import normalized
from r2bo._lab.spaces import Choice, Domain, Expression, Pool, Source, Space, domain_of
from r2bo._lab.strategy import Strategy
from r2bo._support.seeds import resolve_seed
from r2bo._utilities.base import check_utility

Array = np.ndarray
RUN = "run"


def as_told(name: str) -> str:
    """Return the title of a note that keeps a told value for which that column has no use."""
    return f"{name} (told)"


class Plan(NamedTuple):
    """A campaign's checked arguments.

    Attributes:
        outputs: The objectives, and then the other results that have limits.
        retired: For each category, the labels that runs have had and that the space now lacks.
        former: Results and standard errors that were dropped, whose values are notes now, and
            dropped objectives of which the answers still hold values.
    """

    space: Space | Pool
    objectives: dict[str, str | float]
    limits: Limits
    outputs: list[str]
    formulas: dict[str, str] = {}
    ranges: dict[str, tuple[float | None, float | None]] = {}
    retired: dict[str, Choice] = {}
    former: list[str] = []

    @classmethod
    def of(cls, space: Any, objectives: Any, limits: Any, formulas: Any, ranges: Any) -> Self:
        inputs, objectives = list(domain_of(space).axes), read_objectives(objectives)
        outputs = list(objectives | (limits := read_limits(limits)))
        if not isinstance(formulas, Mapping | None):
            raise TypeError(f"formulas must be a dict from names to expressions, got {formulas!r}")
        plan = cls(space, objectives, limits, outputs, dict(formulas or {}), read_ranges(ranges))
        # An input is made an objective by a formula that is its own name.
        own = [n for n in inputs if str(plan.formulas.get(n)).strip().strip("`") == n]
        others = [name for name in dict.fromkeys([*outputs, *plan.formulas]) if name not in own]
        names = [RUN, *inputs, *others, *(f"{n}_{end}" for n in outputs for end in ("se", "sd"))]
        keys = [normalized(name) for name in names]
        if bad := [
            n
            for n, k in zip(names, keys, strict=True)
            if keys.count(k) > 1 or not k or not isinstance(n, str)
        ]:
            raise ValueError(
                "the names of inputs and results must be text that differs by more than case and "
                f"spaces, also from {RUN!r}, '<result>_se' and '<result>_sd', got {bad}"
                + "".join(
                    f". To aim at an input, add formulas={ {n: n} }"
                    for n in {*inputs} & {*outputs} - {*own}
                )
            )
        plan._check_kinds()
        return plan

    def _check_kinds(self) -> None:
        if both := [
            name for name in self.tests if name in self.objectives or name in self.formulas
        ]:
            raise ValueError(
                f"limits must give True or False only for measured results that are no "
                f"objectives, got {both}"
            )
        if not self.measured:
            raise ValueError(
                f"objectives and limits must hold a measured result, got only the formulas "
                f"{self.outputs}"
            )
        numbers = [name for name in self.measured if name not in self.tests]
        if others := [name for name in self.ranges if name not in numbers]:
            raise ValueError(f"ranges must name measured numbers, of {numbers}, got {others}")
        if self.formulas:
            domain, like = domain_of(self.space), torch.zeros(0, dtype=torch.double, device="cpu")
            spread = domain.spread(0, 16, 0, like)
            values = domain.decode(domain.raw_samples(spread, 0, spread[:0]).all)
            for name, formula in self.expressions(domain).items():
                for row in np.flatnonzero(~np.isfinite(results := 1.0 * formula(values)))[:1]:
                    names = [list(domain.axes)[k] for k in formula.columns]
                    point = {
                        n: domain.axes[n].shown(values[[row], k])[0]
                        for n, k in zip(names, formula.columns, strict=True)
                    }
                    place = ", ".join(f"{n} = {value}" for n, value in point.items())
                    raise ValueError(
                        f"formulas[{name!r}] must be finite all over the space, got "
                        f"{results[row]} at {place}"
                    )

    def expressions(self, domain: Domain) -> dict[str, Expression]:
        return {
            name: Expression(Source(f"formulas[{name!r}]", text), domain.axes, False)
            for name, text in self.formulas.items()
        }

    def new_log(self, utility: Any, seed: Any, num_initial: Any) -> Log:
        check_utility(utility, optional=True)
        domain, place = domain_of(self.space, self.retired), self.outputs.index
        goals = goals_of(self.objectives, self.limits)._replace(
            formulas=tuple(
                (place(n), e) for n, e in self.expressions(domain).items() if n in self.outputs
            ),
            ranges=tuple((place(name), *self.range_of(name)) for name in self.ranges),
            tests=tuple(map(place, self.tests)),
        )
        return Log(domain, Strategy(goals, utility, "auto", resolve_seed(seed), True, num_initial))

    def range_of(self, name: str) -> tuple[float, float]:
        low, high = self.ranges.get(name, (None, None))
        return -math.inf if low is None else low, math.inf if high is None else high

    @property
    def tests(self) -> list[str]:
        """The results that pass or fail."""
        return [name for name, limit in self.limits.items() if isinstance(limit, bool)]

    @property
    def measured(self) -> list[str]:
        return [name for name in self.outputs if name not in self.formulas]

    @property
    def computed(self) -> list[str]:
        """The formulas that have a column of their own."""
        return [name for name in self.formulas if name not in self.space.inputs]

    @property
    def columns(self) -> list[str]:
        """The names of a run's results."""
        return [*self.measured, *(f"{name}_se" for name in self.measured)]

    @property
    def told_names(self) -> list[str]:
        """The names that the places of a run's withdrawn values stand for."""
        return [*self.columns, *self.former]

    def check_columns(
        self,
        rows: list[Row],
        others: dict[str, float],
        log: Log,
        quiet: bool = False,
        is_design: bool = False,
    ) -> None:
        """Refuse rows with no results, and take no column for a note in silence that may hold one.

        Args:
            others: The share of numbers in each column that has an unknown title.
            quiet: Give no warning of a column beside the result that it looks like.
            is_design: The rows are meant to be pending, and need no column of results.
        """
        given, measured = {name for row in rows for name in row.values}, self.measured
        absent = [name for name in measured if rows and name not in given]
        noted = log.titles() if others else {}
        others = {t: share for t, share in others.items() if t not in noted or _is_like(t, absent)}
        unknown = [t for t, share in others.items() if share > 0 or _is_like(t, absent)]
        if absent and (unknown or (absent == measured and not is_design)):
            raise ValueError(
                f"rows must have columns for the results {absent}, got "
                + (f"the unknown {unknown}. Rename or drop those." if unknown else "none of them.")
            )
        like = [t for t, share in others.items() if share > 0 and _is_like(t, measured)]
        if like and not quiet:
            warnings.warn(
                f"The columns {like} look like results, but were not read as any. A result goes "
                f"under one of {measured}, and its standard error under that name and '_se'.",
                stacklevel=3,
            )


def _is_like(title: str, names: list[str]) -> bool:
    """Whether a title holds one of the names as a word, or is nearly one or its standard error."""
    text, keys = normalized(title), [normalized(name) for name in names]
    holds = any(re.search(rf"(?<![^\W\d_]){re.escape(key)}(?![^\W\d_])", text) for key in keys)
    spellings = keys + [f"{key}_se" for key in keys]
    return holds or bool(difflib.get_close_matches(text, spellings, 1, 0.8))
