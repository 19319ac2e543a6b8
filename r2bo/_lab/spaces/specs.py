"""Spaces and pools as JSON values. docs/files.md gives the format."""

from typing import Any

import numpy as np

from r2bo._lab.spaces.constraints import AtMost, Condition, Linear
from r2bo._lab.spaces.inputs import Choice, Context, Input, Integer, Levels, Real, plain
from r2bo._lab.spaces.space import Pool, Space, domain_of, pool_of

_KINDS = {one.__name__: one for one in (Real, Integer, Levels, Choice, Linear, AtMost, Condition)}


def part_to_spec(part: Any) -> dict[str, Any]:
    """Describe an input or a constraint. What earlier formats could say is written as they did."""
    if isinstance(part, Context):
        return {"class": "Context", "input": part_to_spec(part.input)}
    fields = {k: v for k, v in vars(part).items() if (k, v) != ("when", None)}
    return fields if isinstance(part, Linear) else {"class": type(part).__name__, **fields}


def part_from_spec(spec: dict[str, Any]) -> Any:
    kind = spec.get("class", "Linear")
    if kind == "Context":
        return Context(part_from_spec(spec["input"]))
    return _KINDS[kind](**{k: v for k, v in spec.items() if k != "class"})


def _levels(column: Input) -> np.ndarray:
    """Return the values of a pool's column, and last NaN, for rows where it does not apply."""
    spec: Any = plain(column)
    values: Any = spec.values if isinstance(spec, Levels) else range(len(spec.labels))
    return np.append(values, np.nan)


def space_to_spec(space: Space | Pool) -> dict[str, Any]:
    """A pool's columns hold the places of their levels or labels."""
    spec: dict[str, Any] = {"inputs": {k: part_to_spec(one) for k, one in space.inputs.items()}}
    if isinstance(space, Space) or space.constraints:
        spec["constraints"] = list(map(part_to_spec, space.constraints))
    if isinstance(space, Pool):
        pairs = zip(space.inputs.values(), domain_of(space).values.T, strict=True)
        places = np.array([np.searchsorted(_levels(one), column) for one, column in pairs])
        spec["columns"] = places[:, np.lexsort(places[::-1])].tolist()
    return spec


def space_from_spec(spec: dict[str, Any]) -> Space | Pool:
    inputs = {name: part_from_spec(one) for name, one in spec["inputs"].items()}
    if "columns" not in spec:
        return Space(inputs, list(map(part_from_spec, spec["constraints"])))
    pairs = zip(inputs.values(), spec["columns"], strict=True)
    values = np.column_stack([_levels(one)[places] for one, places in pairs])
    return pool_of(inputs, values, map(part_from_spec, spec.get("constraints", ())))
