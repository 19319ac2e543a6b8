"""Applying told rows to a log. docs/sheets.md has the rules."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from r2bo._lab.campaign.consistency import (
    Withdrawn,
    are_equal,
    check_dropped,
    check_not_withdrawn,
    check_unchanged,
    read_inputs,
    read_results,
    same_inputs,
)
from r2bo._lab.campaign.plan import RUN, Plan, as_told
from r2bo._lab.runs import Finder, Log, Run, settled
from r2bo._lab.sheets.rows import Row, fail_tests, refusal
from r2bo._lab.sheets.tables import is_copy_of
from r2bo._lab.sheets.titles import normalized
from r2bo._lab.spaces import Pool
from r2bo._search.points import SAME_POINT, SAME_RUN
from r2bo._support import checks

Array = np.ndarray


class Teller:
    """Applies the rows of one call to a copy of the runs. Each run takes at most one row.

    Args:
        empty: What a row with no results means, unless a cell of it says so.

    Attributes:
        failed: The runs that have become failed ones only because their rows were empty.
        moved: The suggestions that were told, by number, with other inputs.
        unused: The columns with told values that were only kept as notes, and their runs.
    """

    def __init__(self, plan: Plan, log: Log, replace: bool = False, empty: str = "failed") -> None:
        self._plan = plan
        self._log = log
        self._replace = replace
        self._empty = empty
        self._runs = dict(log.runs)
        self._used: dict[int, Any] = {}  # for each run that has taken a row, that row's place
        self._pending = Finder(log, "pending")
        self._formulas = plan.expressions(log.domain)
        self._titles = {normalized(title): title for title in log.titles()}
        self.failed: list[int] = []
        self.moved: list[int] = []
        self.unused: dict[str, list[int]] = {}

    def told(self, rows: list[Row]) -> Log:
        unnumbered = []
        for row in rows:  # those with numbers go first, so that no other row takes their runs
            number = self._number(row)
            if number is None:
                unnumbered.append(row)
            else:
                self._apply(number, row)
        if unnumbered:
            self._apply_by_value(unnumbered)
        total = sum(run.state != "abandoned" for run in self._runs.values())
        checks.limit("the number of runs", total, checks.MAX_POINTS)
        return self._log.replaced(runs=self._runs)

    def abandoned(self, rows: list[Row]) -> Log:
        numbers: list[Any] = [self._number(row) for row in rows]
        unnumbered = [k for k, number in enumerate(numbers) if number is None]
        found = self._settled([rows[k] for k in unnumbered], "pending", used=numbers)
        for place, k in enumerate(unnumbered):
            numbers[k] = found.get(place)
        self._check_states(rows, numbers, ("pending", "abandoned"))
        return self._log.with_state(numbers, "abandoned")

    def discarded(self, rows: list[Row]) -> Log:
        states = ("told", "discarded")
        numbers: list[Any] = [self._number(row) for row in rows]
        unnumbered = [k for k, number in enumerate(numbers) if number is None]
        if unnumbered:
            finders = [Finder(self._log, state) for state in states]
            for k in unnumbered:
                numbers[k] = self._only_match(finders, rows[k])
        self._check_states(rows, numbers, states)
        runs = {number: self._runs[number]._replace(state="discarded") for number in numbers}
        return self._log.replaced(runs=self._runs | runs)

    def inputs_of(self, row: Row) -> Array:
        """Return a row's inputs. Those that it lacks are taken from its run."""
        number = self._number(row)
        known = None if number is None else self._runs.get(number)
        return read_inputs(self._log.domain, row, known)

    def _check_states(self, rows: list[Row], numbers: list[Any], states: tuple[str, ...]) -> None:
        for row, number in zip(rows, numbers, strict=True):
            if number not in self._runs or self._runs[number].state not in states:
                raise refusal(row.place, RUN, f"a {states[0]} run", number or "other inputs")

    def _meaning(self, row: Row) -> str | None:
        """Return "failed" or "pending" for a row with no results, and "pending" if it says both."""
        if any(not math.isnan(row.values.get(name, math.nan)) for name in self._plan.measured):
            return None
        return max(row.words.values(), default=self._empty)

    # Which run a row belongs to

    def _number(self, row: Row) -> int | None:
        value = row.values.get(RUN, math.nan)
        if math.isnan(value):
            return None
        if not (0 <= value < 2**53 and value % 1 == 0):
            raise refusal(row.place, RUN, "a whole number", value)
        if value in self._used:
            got = f"that of row {self._used[int(value)]}"
            raise refusal(row.place, RUN, "a number of its own", got)
        return int(value)

    def _settled(self, rows: list[Row], state: str, used: Collection[int]) -> dict[int, int]:
        inputs = np.array([read_inputs(self._log.domain, row) for row in rows])
        return settled(self._log, inputs, state, used)

    def _apply_by_value(self, rows: list[Row]) -> None:
        """Give each row the run that it repeats, settles, completes or corrects, or a new one."""
        told = Finder(self._log, "told")
        found = self._repeated_runs(told, rows)
        for state in ("pending", "abandoned"):
            rest = [k for k in range(len(rows)) if k not in found]
            matches = self._settled([rows[k] for k in rest], state, self._used)
            found |= {rest[place]: number for place, number in matches.items()}
        candidates = self._mere_candidates(rows, found)
        last = max(self._runs, default=0)
        for k, row in enumerate(rows):
            number = found[k] if k in found else self._amended_run(told, row)
            if number is not None:
                self._apply(number, row)
            elif k not in candidates:
                last += 1
                self._apply(last, row)

    def _repeated_runs(self, told: Finder, rows: list[Row]) -> dict[int, int]:
        """Reserve the run of each row that says nothing new. Return them by the rows' indices."""
        discarded = Finder(self._log, "discarded")
        num_empty = [np.isnan(read_results(self._plan, row)).sum() for row in rows]
        found = {}
        # The fullest rows find their runs first, as one with empty cells may fit several.
        for k in sorted(range(len(rows)), key=num_empty.__getitem__):
            numbers = self._matches(told, rows[k], may_add=False)
            if not numbers:
                numbers = self._matches(discarded, rows[k], may_add=False)
            if numbers:
                found[k] = numbers[0]
                self._used[numbers[0]] = rows[k].place
        return found

    def _mere_candidates(self, rows: list[Row], found: dict[int, int]) -> set[int]:
        """Return the indices of the empty rows that are not to become pending runs.

        A pool's rows, or more than any batch holds, are a list of candidates and not under way.
        """
        unmatched = [k for k in range(len(rows)) if k not in found]
        idle = [k for k in unmatched if self._meaning(rows[k]) == "pending"]
        if isinstance(self._plan.space, Pool) or len(idle) > checks.MAX_BATCH:
            return {k for k in idle if not rows[k].words}
        return set()

    def _amended_run(self, told: Finder, row: Row) -> int | None:
        """Return the told run that a row completes or, with `replace`, corrects."""
        numbers = self._matches(told, row, may_add=True)
        if self._replace and not numbers:
            near = told.near(read_inputs(self._log.domain, row), loosely=False)
            numbers = [number for _, number in near if number not in self._used]
            if len(numbers) > 1:
                wanted = f"one of the replicates {numbers} to replace"
                raise refusal(row.place, RUN, wanted, "nothing")
        return numbers[0] if numbers else None

    def _only_match(self, finders: list[Finder], row: Row) -> int | None:
        """Return the run that a row does not contradict. Refuse a row that fits several."""
        numbers = []
        for finder in finders:
            numbers += self._matches(finder, row, may_add=True)
        if len(numbers) > 1:
            raise refusal(row.place, RUN, f"one of the replicates {sorted(numbers)}", "nothing")
        return numbers[0] if numbers else None

    def _matches(self, finder: Finder, row: Row, *, may_add: bool) -> list[int]:
        """Return the told runs that a row says nothing new of or, if `may_add`, nothing against.

        Rounded inputs may be another run's. They count only if a result is the same too, or if
        they are very close.
        """
        results = read_results(self._plan, row)
        inputs = read_inputs(self._log.domain, row)
        numbers = []
        for gap, number in finder.near(inputs, loosely=False):
            run = self._runs[number]
            old = np.array(run.results)
            same = are_equal(old, results)
            for place, value in run.withdrawn:  # it is an old sheet's row, which is then refused
                if place < len(same):
                    same[place] |= are_equal(value, results[place])
            if may_add:
                fits = (same | np.isnan(old + results)).all()
            else:
                fits = (same | np.isnan(results)).all() and (same.any() or np.isnan(old).all())
            if fits and number not in self._used and (same.any() or gap <= SAME_POINT):
                numbers.append(number)
        return numbers

    # What a row does to its run

    def _apply(self, number: int, row: Row) -> None:
        known = self._runs.get(number)
        self._used[number] = row.place
        if known and not np.isnan(known.results).all() and not self._replace:
            fail_tests(row, self._plan.tests)
        meaning = self._meaning(row)
        inputs = read_inputs(self._log.domain, row, known)
        results = read_results(self._plan, row)

        stays_discarded = False
        if known and known.state == "discarded":
            stays_discarded = not self._replace
            known = known._replace(state="told")
        if not self._replace:
            self._check_number(number, row, known, inputs)
        if known and known.state == "abandoned" and meaning and "failed" not in row.words.values():
            return

        withdrawn = known.withdrawn if known else ()
        if known and known.state == "told":
            if not self._replace:
                check_unchanged(
                    self._plan,
                    self._log,
                    row,
                    number=number,
                    known=known,
                    inputs=inputs,
                    results=results,
                )
                inputs = np.array(known.inputs)
            results, overwritten = self._merged(row, known, results)
            withdrawn += overwritten
            is_cleared = self._replace and np.isnan(results).all()
            if not is_cleared:
                meaning = None
        if known:
            if not self._replace:
                check_not_withdrawn(
                    self._plan, row, number=number, known=known, withdrawn=withdrawn
                )
            withdrawn += check_dropped(
                self._plan, row, number=number, known=known, replace=self._replace
            )

        if meaning == "failed" and not row.words and not self._replace:
            self.failed.append(number)
        run = Run(
            state="discarded" if stays_discarded else "told",
            inputs=tuple(inputs.tolist()),
            asked=known.asked if known else None,
            results=tuple(results.tolist()),
            failure=known.failure if known and np.isnan(results).all() else "",
            withdrawn=withdrawn,
            notes=self._notes(number, row, inputs),
            unasked=self._unasked(row, known, meaning),
        )
        if meaning == "pending":
            run = run._replace(state="pending", results=(), failure="")
        self._runs[number] = run

    def _check_number(self, number: int, row: Row, known: Run | None, inputs: Array) -> None:
        """Refuse a numbered row with another pending run's inputs. Note a suggestion that moved."""
        if known and same_inputs(self._log, known, inputs, strictly=False).all():
            return
        # Sheets are often rounded to one decimal, which moves a share by up to 5%.
        near = self._pending.near(inputs, within=0.1, loosely=False)
        others = [other for _, other in near if other not in self._used]
        if RUN in row.values and others:
            raise refusal(row.place, RUN, f"{others[0]}, whose inputs that row has", number)
        if known and known.state != "told":
            self.moved.append(number)

    def _merged(self, row: Row, known: Run, results: Array) -> tuple[Array, Withdrawn]:
        """Return a told run's results with the row's, and the values that were overwritten."""
        old = np.array(known.results)
        is_taken = np.isin(self._plan.columns, list(row.values)) if self._replace else np.isnan(old)
        merged = np.where(is_taken, results, old)
        overwritten = np.flatnonzero(~np.isnan(old) & ~are_equal(old, merged)).tolist()
        return merged, tuple((place, known.results[place]) for place in overwritten)

    def _notes(self, number: int, row: Row, inputs: Array) -> tuple[tuple[str, Any], ...]:
        """Return the run's notes with the row's, and with any value that its column cannot take."""
        known = self._runs.get(number)
        notes = dict(known.notes) if known else {}
        new_notes = dict(row.notes)
        for name, value in self._unused_values(row, inputs).items():
            new_notes[as_told(name)] = value
            if notes.get(as_told(name)) != value:
                self.unused.setdefault(name, []).append(number)
        for given, value in new_notes.items():
            title = self._titles.setdefault(normalized(given), given)
            if title not in notes or not is_copy_of(value, notes[title]):
                notes[title] = value
        return tuple(notes.items())

    def _unused_values(self, row: Row, inputs: Array) -> dict[str, Any]:
        """Return what a row gives for inputs that do not apply, or against a formula's value."""
        unused: dict[str, Any] = {}
        for (name, axis), value in zip(self._log.domain.axes.items(), inputs, strict=True):
            told = row.values.get(name, math.nan)
            if math.isnan(value) and not math.isnan(told) and name not in row.guessed:
                if hasattr(axis, "labels"):
                    unused[name] = axis.labels[int(told)]
                elif told != 0:
                    unused[name] = told
        for name in self._plan.computed:
            told = row.values.get(name, math.nan)
            if math.isfinite(told):
                computed = self._formulas[name](inputs[None])[0]
                if not math.isclose(told, computed, rel_tol=SAME_RUN):
                    unused[name] = told
        return unused

    def _unasked(self, row: Row, known: Run | None, meaning: str | None) -> tuple[int, ...]:
        """Return the places of the results that are no failure if the run lacks them."""
        places = set(known.unasked if known else ())
        is_first = not (known and known.results)
        for place, name in enumerate(self._plan.measured):
            word = row.words.get(name)
            is_awaited = word == "pending" or (is_first and name not in row.values)
            if self._empty == "pending" and math.isnan(row.values.get(name, 0.0)):
                is_awaited = True
            if word == "failed":
                places.discard(place)
            elif is_awaited and meaning is None:
                places.add(place)
        return tuple(sorted(places))
