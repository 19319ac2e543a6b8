"""A campaign in a few lines, as text and for a notebook."""

import html
from typing import Any

from r2bo._lab.campaign import tables
from r2bo._lab.campaign.plan import Plan
from r2bo._lab.runs import Log

_ROWS = 8  # of the front that are shown


def lines(plan: Plan, log: Log, front_size: int, gain: float | None) -> list[str]:
    told = log.numbers("told")
    objectives = [_aim(name, aim) for name, aim in plan.objectives.items()]
    limits = [_limit(name, limit) for name, limit in plan.limits.items()]
    data = log.data()
    counts = {
        "failed": int((data.Y.isnan().all(-1) & ~data.unasked.all(-1)).sum()),
        "outside the space": int((~data.valid).sum()),
        "pending": len(log.numbers("pending")),
        "discarded": len(log.numbers("discarded")),
        "answered": len(log.answers),
    }
    extras = "".join(f", {count} {name}" for name, count in counts.items() if count)
    result = [
        f"Campaign: {len(told)} results, {front_size} on the front{extras}",
        f"Inputs: {', '.join(plan.space.inputs)}",
        f"Objectives: {', '.join(objectives)}",
    ]
    if limits:
        result.append(f"Limits: {', '.join(limits)}")
    if gain is not None:
        result.append(f"Expected gain of one more run: {_percent(gain)} of the utility")
    return result


def _aim(name: str, aim: str | float) -> str:
    if not isinstance(aim, str):
        return f"match {name} to {aim:g}"
    return f"maximize {name}" if aim == "max" else f"minimize {name}"


def _percent(share: float) -> str:
    if share < 1e-5:
        return "under 0.001%"
    rounded = float(f"{100 * share:.2g}")  # two digits, but 120 is not to be written 1.2e+02
    return f"{rounded:g}%"


def _limit(name: str, limit: Any) -> str:
    if isinstance(limit, bool):
        return f"{name} is {limit}"
    low, high = limit
    text = name
    if low is not None:
        text = f"{low:g} ≤ {text}"
    if high is not None:
        text = f"{text} ≤ {high:g}"
    return text


def as_html(plan: Plan, log: Log, gain: float | None) -> str:
    front = tables.front(plan, log)
    title, *rest = map(html.escape, lines(plan, log, len(front), gain))
    table = front.head(_ROWS).to_html(index=False, escape=True, float_format="{:.4g}".format)
    more = f"<p>and {len(front) - _ROWS} more on the front</p>" if len(front) > _ROWS else ""
    text = "<br>".join([f"<strong>{title}</strong>", *rest])
    # The classes keep MathJax from reading dollar signs in labels.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{text}</p>'
        f"{table if len(front) else ''}{more}</div>"
    )
