"""Applying told rows to a log. docs/sheets.md has the rules."""

import math
from typing import Any

import numpy as np

from r2bo._lab.campaign.plan import RUN, Plan, as_told
from r2bo._lab.runs import Finder, Log, Run, settled
from r2bo._lab.sheets.cells import Row, fail_tests, refusal
from r2bo._lab.sheets.tables import is_copy_of
from r2bo._lab.sheets.titles import normalized
from r2bo._lab.spaces import Pool
from r2bo._search.points import SAME_POINT, SAME_RUN
from r2bo._support import checks

Array = np.ndarray


def _equal(first: Any, second: Any) -> Array:
    """Spreadsheets keep 15 digits, and single precision keeps 7."""
    return np.isclose(first, second, rtol=1e-7, atol=0)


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
        self._plan, self._log, self._replace, self._empty = plan, log, replace, empty
        self._runs, self._used = dict(log.runs), dict[int, Any]()
        self._pending, self.failed, self.moved = Finder(log, "pending"), list[int](), list[int]()
        self.unused, self._formulas = dict[str, list[int]](), plan.expressions(log.domain)
        self._titles = {normalized(title): title for title in log.titles()}

    def told(self, rows: list[Row]) -> Log:
        later = []
        for row in rows:  # those with numbers go first, so that no other row takes their runs
            if (number := self._number(row)) is None:
                later.append(row)
            else:
                self._apply(number, row)
        if later:
            self._by_value(later)
        total = sum(run.state != "abandoned" for run in self._runs.values())
        checks.limit("the number of runs", total, checks.MAX_POINTS)
        return self._log.replaced(runs=self._runs)

    def abandoned(self, rows: list[Row]) -> Log:
        return self._log.with_state(self._named(rows, "pending", "abandoned"), "abandoned")

    def discarded(self, rows: list[Row]) -> Log:
        numbers = self._named(rows, "told", "discarded")
        runs = {number: self._runs[number]._replace(state="discarded") for number in numbers}
        return self._log.replaced(runs=self._runs | runs)

    def _named(self, rows: list[Row], *states: str) -> list[int]:
        """Return the run of each row, which must be in one of the states."""
        numbers: list[Any] = [self._number(row) for row in rows]
        others = [k for k, number in enumerate(numbers) if number is None]
        if states[0] == "pending":
            found = self._settled([rows[k] for k in others], "pending", numbers)
            for place, k in enumerate(others):
                numbers[k] = found.get(place)
        else:
            finders = [Finder(self._log, state) for state in states if others]
            for k in others:
                own = [n for finder in finders for n in self._told(finder, rows[k], complete=True)]
                if len(own) > 1:
                    raise refusal(
                        rows[k].place, RUN, f"one of the replicates {sorted(own)}", "nothing"
                    )
                numbers[k] = own[0] if own else None
        for row, number in zip(rows, numbers, strict=True):
            if number not in self._runs or self._runs[number].state not in states:
                raise refusal(row.place, RUN, f"a {states[0]} run", number or "other inputs")
        return numbers

    def inputs_of(self, row: Row) -> Array:
        """Return a row's inputs. Those that it lacks are taken from its run."""
        number = self._number(row)
        return self._inputs(row, None if number is None else self._runs.get(number))

    def _number(self, row: Row) -> int | None:
        if math.isnan(value := row.values.get(RUN, math.nan)):
            return None
        if not (0 <= value < 2**53 and value % 1 == 0):
            raise refusal(row.place, RUN, "a whole number", value)
        if value in self._used:
            got = f"that of row {self._used[int(value)]}"
            raise refusal(row.place, RUN, "a number of its own", got)
        return int(value)

    def _inputs(self, row: Row, known: Run | None = None) -> Array:
        domain, given = self._log.domain, []
        for k, (name, axis) in enumerate(domain.axes.items()):
            value = row.values.get(name, math.nan)
            if known and name in row.guessed and value != known.inputs[k] == known.inputs[k]:
                raise refusal(row.place, name, "a label", "an empty cell, which may be a lost one")
            if math.isnan(value) and known:
                value = known.inputs[k]
            given.append(axis.low if math.isnan(value) and axis.size == 1 else value)
        for name in domain.lacking(result := np.array(given))[:1]:
            got = "nothing" if math.isnan(value := row.values.get(name, math.nan)) else value
            raise refusal(row.place, name, "a value of that input", got)
        return domain.blanked(result[None])[0]

    def _notes(self, number: int, row: Row, inputs: Array) -> tuple[tuple[str, Any], ...]:
        """Return the run's notes with the row's, and with any value that its column cannot take."""
        known, unused = self._runs.get(number), dict[str, Any]()
        for (name, axis), value in zip(self._log.domain.axes.items(), inputs, strict=True):
            told = row.values.get(name, math.nan)
            if math.isnan(value) and not math.isnan(told) and name not in row.guessed:
                is_label = hasattr(axis, "labels")
                unused |= (
                    {name: axis.labels[int(told)]} if is_label else {name: told} if told else {}
                )
        for name in self._plan.computed:
            told = row.values.get(name, math.nan)
            if math.isfinite(told) and not math.isclose(
                told, self._formulas[name](inputs[None])[0], rel_tol=SAME_RUN
            ):
                unused[name] = told
        notes = dict(known.notes if known else ())
        for name in (name for name in unused if notes.get(as_told(name)) != unused[name]):
            self.unused.setdefault(name, []).append(number)
        new = row.notes | {as_told(name): value for name, value in unused.items()}
        for given, value in new.items():
            title = self._titles.setdefault(normalized(given), given)
            if title not in notes or not is_copy_of(value, notes[title]):
                notes[title] = value
        return tuple(notes.items())

    def _results(self, row: Row) -> Array:
        columns = self._plan.columns
        for name in columns[len(columns) // 2 :]:
            if (value := row.values.get(name, 0.0)) < 0 or value == math.inf:
                raise refusal(row.place, name, "a standard error of zero or more", value)
        return np.array([row.values.get(name, math.nan) for name in columns])

    def _meaning(self, row: Row) -> str | None:
        """Return "failed" or "pending" for a row with no results."""
        if any(not math.isnan(row.values.get(name, math.nan)) for name in self._plan.measured):
            return None
        return max(row.words.values(), default=self._empty)

    def _settled(self, rows: list[Row], state: str, used: Any) -> dict[int, int]:
        return settled(self._log, np.array([self._inputs(row) for row in rows]), state, used)

    def _by_value(self, rows: list[Row]) -> None:
        """Give each row the run that it repeats, settles, completes or corrects, or a new one."""
        finder, found = Finder(self._log, "told"), dict[int, int]()
        discarded = Finder(self._log, "discarded")
        # The fullest rows find their runs first, as one with empty cells may fit several.
        order = sorted(range(len(rows)), key=lambda k: np.isnan(self._results(rows[k])).sum())
        for k in order:
            if repeated := self._told(finder, rows[k], False) or self._told(
                discarded, rows[k], False
            ):
                found[k], self._used[repeated[0]] = repeated[0], rows[k].place
        for state in ("pending", "abandoned"):
            rest = [k for k in range(len(rows)) if k not in found]
            own = self._settled([rows[k] for k in rest], state, self._used)
            found |= {rest[place]: number for place, number in own.items()}
        # A pool's rows, or more than any batch holds, are a list of candidates and not under way.
        idle = [
            k for k, row in enumerate(rows) if k not in found and self._meaning(row) == "pending"
        ]
        is_list = isinstance(self._plan.space, Pool) or len(idle) > checks.MAX_BATCH
        skipped, last = (
            {k for k in idle if is_list and not rows[k].words},
            max(self._runs, default=0),
        )
        for k, row in enumerate(rows):
            numbers = [found[k]] if k in found else self._told(finder, row, complete=True)
            if self._replace and not numbers:
                near = finder.near(self._inputs(row), loosely=False)
                if len(numbers := [n for _, n in near if n not in self._used]) > 1:
                    wanted = f"one of the replicates {numbers} to replace"
                    raise refusal(row.place, RUN, wanted, "nothing")
            if numbers or k not in skipped:
                last += not numbers
                self._apply(numbers[0] if numbers else last, row)

    def _told(self, finder: Finder, row: Row, complete: bool) -> list[int]:
        """Return the told runs that a row says nothing new of or, if `complete`, nothing against.

        Rounded inputs may be another run's. They count only if a result is the same too, or if
        they are very close.
        """
        results, numbers = self._results(row), []
        for gap, number in finder.near(self._inputs(row), loosely=False):
            old = np.array((run := self._runs[number]).results)
            same = _equal(old, results)
            for place, value in run.withdrawn:  # it is an old sheet's row, which is then refused
                if place < len(same):
                    same[place] |= _equal(value, results[place])
            if complete:
                fits = (same | np.isnan(old + results)).all()
            else:
                fits = (same | np.isnan(results)).all() and (same.any() or np.isnan(old).all())
            if fits and number not in self._used and (same.any() or gap <= SAME_POINT):
                numbers.append(number)
        return numbers

    def _apply(self, number: int, row: Row) -> None:
        known, self._used[number] = self._runs.get(number), row.place
        if known and not np.isnan(known.results).all() and not self._replace:
            fail_tests(row, self._plan.tests)
        meaning = self._meaning(row)
        inputs, results = self._inputs(row, known), self._results(row)
        is_discarded = bool(known and known.state == "discarded")
        known = known._replace(state="told") if known and is_discarded else known
        if not (self._replace or (known and self._same(known, inputs, rounded=False).all())):
            # Sheets are often rounded to one decimal, which moves a share by up to 5%.
            near = self._pending.near(inputs, 0.1, loosely=False)
            if RUN in row.values and (others := [n for _, n in near if n not in self._used]):
                raise refusal(row.place, RUN, f"{others[0]}, whose inputs that row has", number)
            self.moved += [number] * bool(known and known.state != "told")
        if known and known.state == "abandoned" and meaning and "failed" not in row.words.values():
            return
        withdrawn = known.withdrawn if known else ()
        if known and known.state == "told":
            old = np.array(known.results)
            if not self._replace:
                self._check_unchanged(number, row, inputs, results)
                inputs = np.array(known.inputs)
            given = (
                np.isin(self._plan.columns, list(row.values)) if self._replace else np.isnan(old)
            )
            results = np.where(given, results, old)
            gone = np.flatnonzero(~np.isnan(old) & ~_equal(old, results)).tolist()
            withdrawn = (*withdrawn, *((place, known.results[place]) for place in gone))
            meaning = meaning if self._replace and np.isnan(results).all() else None
        current = [pair for pair in withdrawn if pair[0] < len(self._plan.columns)]
        for place, value in () if self._replace else current:
            if _equal(value, row.values.get(name := self._plan.columns[place], math.nan)) and (
                not known or known.state != "told" or not _equal(value, known.results[place])
            ):
                wanted = f"no value that was withdrawn from run {number}, unless replace=True"
                raise refusal(row.place, name, wanted, f"{value:.15g}")
        if known:
            withdrawn += self._check_dropped(number, row, known)
        self.failed += [number] * (meaning == "failed" and not row.words and not self._replace)
        failure = known.failure if known and np.isnan(results).all() else ""
        asked = known.asked if known else None
        run = Run(
            "discarded" if is_discarded and not self._replace else "told",
            *(tuple(inputs.tolist()), asked, tuple(results.tolist()), failure, withdrawn),
            self._notes(number, row, inputs),
            self._unasked(row, known, meaning),
        )
        is_pending = meaning == "pending"
        self._runs[number] = (
            run._replace(state="pending", results=(), failure="") if is_pending else run
        )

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

    def _check_dropped(self, number: int, row: Row, known: Run) -> tuple[tuple[int, float], ...]:
        """Guard the notes that hold dropped results. Return the values that the row withdraws."""
        cells = {normalized(title): cell for title, cell in row.notes.items()}
        notes, withdrawn = dict(known.notes), []
        for place, name in enumerate(self._plan.former, len(self._plan.columns)):
            cell, note = cells.get(normalized(name)), notes.get(name)
            if cell is None or (note is not None and is_copy_of(cell, note)):
                continue
            was_withdrawn = any(k == place and is_copy_of(cell, v) for k, v in known.withdrawn)
            if not self._replace and (note is not None or was_withdrawn):
                kept = "nothing" if note is None else note
                wanted = f"{kept}, what was told for run {number}, unless replace=True"
                raise refusal(row.place, name, wanted, cell)
            if isinstance(note, int | float):
                withdrawn.append((place, float(note)))
        return tuple(withdrawn)

    def _same(self, known: Run, inputs: Array, rounded: bool) -> Array:
        """Return which inputs are the run's: close or with fewer decimals, or if `rounded` both."""
        result = []
        for axis, pair in zip(
            self._log.spanned.axes.values(), np.c_[known.inputs, inputs], strict=True
        ):
            is_close = np.ptp(axis.place(pair)) <= SAME_RUN and np.isnan(pair).sum() != 1
            is_decided = pair[0] == pair[1] or is_close != rounded
            result.append(is_close if is_decided else axis.matches(pair[:1], pair[1:])[0])
        return np.array(result)

    def _check_unchanged(self, number: int, row: Row, inputs: Array, results: Array) -> None:
        known, advice = self._runs[number], f"what was told for run {number}, unless replace=True"
        for name, old, new in zip(self._plan.columns, known.results, results, strict=True):
            is_failed = row.words.get(name) == "failed"
            if not (math.isnan(old) or (math.isnan(new) and not is_failed) or _equal(old, new)):
                got = "'failed'" if is_failed else f"{new:.15g}"
                raise refusal(row.place, name, f"{old:.15g}, {advice}", got)
        kept, axes = self._same(known, inputs, rounded=True), self._log.domain.axes
        for (name, axis), same, value in zip(axes.items(), kept, inputs, strict=True):
            if not same:
                raise refusal(row.place, name, advice, axis.shown(value[None])[0])
