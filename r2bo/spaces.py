"""The inputs of a `Campaign`: named inputs with constraints, or a pool of rows."""

from r2bo._lab.spaces import (
    AtMost,
    Choice,
    Condition,
    Context,
    Integer,
    Levels,
    Linear,
    Pool,
    Real,
    Space,
)

__all__ = [
    "AtMost",
    "Choice",
    "Condition",
    "Context",
    "Integer",
    "Levels",
    "Linear",
    "Pool",
    "Real",
    "Space",
]
