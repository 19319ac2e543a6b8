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
from r2bo._lab.sheets.rows import Row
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
        inputs = list(domain_of(space).axes)
        objectives = read_objectives(objectives)
        limits = read_limits(limits)
        if not isinstance(formulas, Mapping | None):
            raise TypeError(f"formulas must be a dict from names to expressions, got {formulas!r}")
        plan = cls(
            space=space,
            objectives=objectives,
            limits=limits,
            outputs=list(objectives | limits),
            formulas=dict(formulas or {}),
            ranges=read_ranges(ranges),
        )
        plan._check_names(inputs)
        plan._check_kinds()
        if plan.formulas:
            plan._check_formulas()
        return plan

    def _check_names(self, inputs: list[str]) -> None:
        """Refuse names that would be the same column of a sheet."""
        # An input is made an objective by a formula that is its own name.
        aimed_at = [
            name for name in inputs if str(self.formulas.get(name)).strip().strip("`") == name
        ]
        results = dict.fromkeys([*self.outputs, *self.formulas])
        names = [RUN, *inputs]
        names += [name for name in results if name not in aimed_at]
        names += [f"{name}_{suffix}" for name in self.outputs for suffix in ("se", "sd")]
        keys = [normalized(name) for name in names]
        bad = [
            name
            for name, key in zip(names, keys, strict=True)
            if keys.count(key) > 1 or not key or not isinstance(name, str)
        ]
        if bad:
            lack_formula = set(inputs) & (set(self.outputs) - set(aimed_at))
            hints = [
                f". To aim at an input, add formulas={ {name: name} }" for name in lack_formula
            ]
            raise ValueError(
                "the names of inputs and results must be text that differs by more than case and "
                f"spaces, also from {RUN!r}, '<result>_se' and '<result>_sd', got {bad}"
                + "".join(hints)
            )

    def _check_kinds(self) -> None:
        both = [name for name in self.tests if name in self.objectives or name in self.formulas]
        if both:
            raise ValueError(
                f"limits must give True or False only for measured results that are no "
                f"objectives, got {both}"
            )
        if not self.measured:
            raise ValueError(
                f"objectives and limits must hold a measured result, got only the formulas "
                f"{self.outputs}"
            )
        others = [name for name in self.ranges if name not in self.numeric]
        if others:
            raise ValueError(f"ranges must name measured numbers, of {self.numeric}, got {others}")

    def _check_formulas(self) -> None:
        """Try each formula at many valid points. It must be finite at every one."""
        domain = domain_of(self.space)
        like = torch.zeros(0, dtype=torch.double, device="cpu")
        spread = domain.spread(0, 16, 0, like)
        values = domain.decode(domain.raw_samples(spread, 0, spread[:0]).all)
        for name, formula in self.expressions(domain).items():
            results = 1.0 * formula(values)
            bad_rows = np.flatnonzero(~np.isfinite(results))
            if len(bad_rows):
                row = bad_rows[0]
                raise ValueError(
                    f"formulas[{name!r}] must be finite all over the space, got "
                    f"{results[row]} at {_described(domain, values[row], formula.columns)}"
                )

    def expressions(self, domain: Domain) -> dict[str, Expression]:
        return {
            name: Expression(Source(f"formulas[{name!r}]", text), domain.axes, is_test=False)
            for name, text in self.formulas.items()
        }

    def new_log(self, utility: Any, seed: Any, num_initial: Any) -> Log:
        check_utility(utility, optional=True)
        domain = domain_of(self.space, self.retired)
        places = {name: place for place, name in enumerate(self.outputs)}
        formulas = self.expressions(domain)
        goals = goals_of(self.objectives, self.limits)._replace(
            formulas=tuple((places[name], formulas[name]) for name in formulas if name in places),
            ranges=tuple((places[name], *self.range_of(name)) for name in self.ranges),
            tests=tuple(places[name] for name in self.tests),
        )
        strategy = Strategy(
            goals=goals,
            utility=utility,
            schedule="auto",
            seed=resolve_seed(seed),
            num_initial=num_initial,
        )
        return Log(domain, strategy)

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
    def numeric(self) -> list[str]:
        """The measured results that are numbers, and do not just pass or fail."""
        return [name for name in self.measured if name not in self.tests]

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
        """Refuse rows with no results, and speak up about further columns that may hold one.

        Args:
            others: The share of numbers in each column that has an unknown title.
            quiet: Give no warning of a column beside the result that it looks like.
            is_design: The rows are meant to be pending, and need no column of results.
        """
        measured = self.measured
        given = {name for row in rows for name in row.values}
        absent = [name for name in measured if name not in given] if rows else []
        noted = log.titles() if others else []
        # A column that earlier sheets had as a note is suspect only if it looks like an absent one.
        suspects = [title for title in others if title not in noted or _is_like(title, absent)]
        unknown = [title for title in suspects if others[title] > 0 or _is_like(title, absent)]
        if absent and (unknown or (absent == measured and not is_design)):
            got = f"the unknown {unknown}. Rename or drop those." if unknown else "none of them."
            raise ValueError(f"rows must have columns for the results {absent}, got {got}")
        like = [title for title in suspects if others[title] > 0 and _is_like(title, measured)]
        if like and not quiet:
            warnings.warn(
                f"The columns {like} look like results, but were not read as any. A result goes "
                f"under one of {measured}, and its standard error under that name and '_se'.",
                stacklevel=3,
            )


def _is_like(title: str, names: list[str]) -> bool:
    """Whether a title holds one of the names as a word, or is nearly one or its standard error."""
    text = normalized(title)
    keys = [normalized(name) for name in names]
    holds = any(re.search(rf"(?<![^\W\d_]){re.escape(key)}(?![^\W\d_])", text) for key in keys)
    spellings = keys + [f"{key}_se" for key in keys]
    return holds or bool(difflib.get_close_matches(text, spellings, n=1, cutoff=0.8))


def _described(domain: Domain, point: Array, places: list[int]) -> str:
    """Return some of a point's `K` inputs as text, such as "time = 2, base = KOAc"."""
    names = list(domain.axes)
    return ", ".join(f"{names[k]} = {domain.inputs[k].shown(point[[k]])[0]}" for k in places)
