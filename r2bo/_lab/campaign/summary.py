"""A campaign in a few lines, as text and for a notebook."""

import html
from typing import Any

from r2bo._lab.campaign import tables
from r2bo._lab.campaign.plan import Plan
from r2bo._lab.runs import Log

_ROWS = 8  # of the front that are shown


def lines(plan: Plan, log: Log, front_size: int, gain: float | None) -> list[str]:
    told = log.numbers("told")
    aims = {"max": "maximize {}", "min": "minimize {}"}
    objectives = (
        aims[aim].format(name) if isinstance(aim, str) else f"match {name} to {aim:g}"
        for name, aim in plan.objectives.items()
    )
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
    return [
        f"Campaign: {len(told)} results, {front_size} on the front{extras}",
        f"Inputs: {', '.join(plan.space.inputs)}",
        f"Objectives: {', '.join(objectives)}",
        *([f"Limits: {', '.join(limits)}"] if limits else []),
        *(
            []
            if gain is None
            else [f"Expected gain of one more run: {_percent(gain)} of the utility"]
        ),
    ]


def _percent(share: float) -> str:
    return "under 0.001%" if share < 1e-5 else f"{float(f'{100 * share:.2g}'):g}%"


def _limit(name: str, limit: Any) -> str:
    if isinstance(limit, bool):
        return f"{name} is {limit}"
    low, high = ([] if end is None else [f"{end:g}"] for end in limit)
    return " ≤ ".join([*low, name, *high])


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
