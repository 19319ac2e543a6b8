"""The warnings of `tell`, about what it has recorded though it may be a mistake."""

import math
import warnings
from collections.abc import Iterator

from r2bo._lab.campaign.plan import Plan, as_told
from r2bo._lab.campaign.telling import Teller
from r2bo._lab.runs import Log
from r2bo._lab.sheets.cells import Row


def warn(
    plan: Plan, before: Log, log: Log, rows: list[Row], teller: Teller, most_failed: float
) -> None:
    """Warn the caller's caller. Up to `most_failed` empty rows are taken as meant."""
    new = [n for n, run in log.runs.items() if repr(run[:2]) != repr(before.runs.get(n, ())[:2])]
    known = [number for number in new if number in before.runs]
    ruled_out = {
        n for n, is_valid in zip(known, before.are_valid(known), strict=True) if not is_valid
    }
    far = log.domain.far_outside("rows", log.inputs([n for n in new if n not in ruled_out]))
    for text in (*far, *_remarks(plan, rows, teller, most_failed)):
        warnings.warn(text, stacklevel=3)


def _remarks(plan: Plan, rows: list[Row], teller: Teller, most_failed: float) -> Iterator[str]:
    for name, numbers in teller.unused.items():
        reason = "it does not apply" if name in plan.space.inputs else "its formula says otherwise"
        yield (
            f"The runs {_listed(numbers)} were told with a value of {name!r}, though {reason}. "
            f"That value is only kept in the column {as_told(name)!r}."
        )
    for name in plan.ranges:
        (low, high), told = plan.range_of(name), [(r, r.values.get(name, math.nan)) for r in rows]
        for row, value in [(r, v) for r, v in told if math.isfinite(v) and not low <= v <= high][
            :1
        ]:
            yield (
                f"Row {row.place} has {value:g} for {name!r}, outside its range "
                f"{plan.ranges[name]}. It is kept as told."
            )
    if teller.moved:
        yield (
            f"The runs {_listed(teller.moved)} were told with other inputs than were asked "
            "for, and are kept as told. Check that the rows belong to this campaign."
        )
    if len(teller.failed) > most_failed:
        yield (
            f"The runs {_listed(teller.failed)} have no results, and are recorded as failed. "
            'If they are not done yet, tell the rows with empty="pending" and replace=True. If '
            'they have failed, empty="failed" says so.'
        )


def _listed(numbers: list[int]) -> str:
    more = f" and {len(numbers) - 20} more" if len(numbers) > 20 else ""
    return ", ".join(map(str, sorted(numbers)[:20])) + more
