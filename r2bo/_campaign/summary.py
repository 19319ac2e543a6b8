"""A campaign in a few lines, as text and for a notebook."""

import html

from r2bo._campaign.plan import Plan
from r2bo._runs import Log

_ROWS = 8  # of the front that are shown


def lines(plan: Plan, log: Log, front_size: int) -> list[str]:
    told = log.numbers("told")
    aims = {"max": "maximize {}", "min": "minimize {}"}
    objectives = (
        aims[aim].format(name) if isinstance(aim, str) else f"match {name} to {aim:g}"
        for name, aim in plan.objectives.items()
    )
    limits = [
        " ≤ ".join(
            [
                *[f"{low:g}" for low in pair[:1] if low is not None],
                name,
                *[f"{high:g}" for high in pair[1:] if high is not None],
            ]
        )
        for name, pair in plan.limits.items()
    ]
    failed = int(log.data().Y.isnan().all(-1).sum())
    counts = {
        "failed": failed,
        "pending": len(log.numbers("pending")),
        "answered": len(log.answers),
    }
    extras = "".join(f", {count} {name}" for name, count in counts.items() if count)
    return [
        f"Campaign: {len(told)} results, {front_size} on the front{extras}",
        f"Inputs: {', '.join(plan.space.inputs)}",
        f"Objectives: {', '.join(objectives)}",
        *([f"Limits: {', '.join(limits)}"] if limits else []),
    ]


def as_html(plan: Plan, log: Log) -> str:
    front = plan.front(log)
    title, *rest = map(html.escape, lines(plan, log, len(front)))
    table = front.head(_ROWS).to_html(index=False, escape=True, float_format="{:.4g}".format)
    more = f"<p>and {len(front) - _ROWS} more on the front</p>" if len(front) > _ROWS else ""
    text = "<br>".join([f"<strong>{title}</strong>", *rest])
    # The classes keep MathJax from reading dollar signs in labels.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{text}</p>'
        f"{table if len(front) else ''}{more}</div>"
    )
