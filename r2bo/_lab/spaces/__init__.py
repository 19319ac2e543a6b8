"""Input spaces as users declare them, and as domains of the search."""

from r2bo._lab.spaces.axes import Category
from r2bo._lab.spaces.constraints import AtMost, Condition, Linear
from r2bo._lab.spaces.domain import Domain
from r2bo._lab.spaces.expressions import Expression
from r2bo._lab.spaces.inputs import Choice, Context, Integer, Label, Levels, Real, plain
from r2bo._lab.spaces.parser import Source
from r2bo._lab.spaces.space import Pool, Space, domain_of
from r2bo._lab.spaces.specs import part_from_spec, part_to_spec, space_from_spec, space_to_spec
from r2bo._lab.spaces.where import restricted, sharing

__all__ = [
    "AtMost",
    "Category",
    "Choice",
    "Condition",
    "Context",
    "Domain",
    "Expression",
    "Integer",
    "Label",
    "Levels",
    "Linear",
    "Pool",
    "Real",
    "Source",
    "Space",
    "domain_of",
    "part_from_spec",
    "part_to_spec",
    "plain",
    "restricted",
    "sharing",
    "space_from_spec",
    "space_to_spec",
]
