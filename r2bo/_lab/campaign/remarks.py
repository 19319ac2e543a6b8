"""The warnings of `tell`, about what it has recorded though it may be a mistake."""

import math
import warnings
from collections.abc import Iterator

from r2bo._lab.campaign.plan import Plan, as_told
from r2bo._lab.campaign.telling import Teller
from r2bo._lab.runs import Log
from r2bo._lab.sheets.rows import Row


def warn(
    plan: Plan, *, before: Log, after: Log, rows: list[Row], teller: Teller, most_failed: float
) -> None:
    """Warn at the line that called `tell`. Up to `most_failed` empty rows are taken as meant."""
    texts = [*_far_outside(before, after), *_remarks(plan, rows, teller, most_failed)]
    for text in texts:
        warnings.warn(text, stacklevel=3)


def _far_outside(before: Log, after: Log) -> Iterator[str]:
    """Remark on newly told inputs, except those of runs that a change had ruled out already."""
    changed = [number for number in after.runs if _has_changed(number, before, after)]
    known = [number for number in changed if number in before.runs]
    validity = zip(known, before.are_valid(known), strict=True)
    ruled_out = {number for number, is_valid in validity if not is_valid}
    numbers = [number for number in changed if number not in ruled_out]
    return after.domain.far_outside("rows", after.inputs(numbers))


def _has_changed(number: int, before: Log, after: Log) -> bool:
    """Whether a run is new, or has another state or other inputs."""
    if number not in before.runs:
        return True
    old = before.runs[number]
    new = after.runs[number]
    return old.state != new.state or repr(old.inputs) != repr(new.inputs)  # as text, NaN is NaN


def _remarks(plan: Plan, rows: list[Row], teller: Teller, most_failed: float) -> Iterator[str]:
    for name, numbers in teller.unused.items():
        reason = "it does not apply" if name in plan.space.inputs else "its formula says otherwise"
        yield (
            f"The runs {_listed(numbers)} were told with a value of {name!r}, though {reason}. "
            f"That value is only kept in the column {as_told(name)!r}."
        )
    for name in plan.ranges:
        low, high = plan.range_of(name)
        for row in rows:
            value = row.values.get(name, math.nan)
            if math.isfinite(value) and not low <= value <= high:
                yield (
                    f"Row {row.place} has {value:g} for {name!r}, outside its range "
                    f"{plan.ranges[name]}. It is kept as told."
                )
                break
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
