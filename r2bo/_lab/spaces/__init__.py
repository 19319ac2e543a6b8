"""Input spaces. Each encodes its points in a unit cube, and samples, searches and decodes there."""

from r2bo._lab.spaces.axes import NEAR, Category
from r2bo._lab.spaces.constraints import AtMost, Condition, Linear
from r2bo._lab.spaces.domain import Domain
from r2bo._lab.spaces.expressions import Expression
from r2bo._lab.spaces.inputs import Choice, Context, Integer, Label, Levels, Real, plain
from r2bo._lab.spaces.parser import Source
from r2bo._lab.spaces.points import SAME_POINT, SAME_RUN, distinct, is_near, settings
from r2bo._lab.spaces.pool import Rows
from r2bo._lab.spaces.search import RESTARTS, STEPS, climb, ranked, with_picks
from r2bo._lab.spaces.space import Pool, Space, domain_of
from r2bo._lab.spaces.sparse import SparseMoves
from r2bo._lab.spaces.specs import part_from_spec, part_to_spec, space_from_spec, space_to_spec
from r2bo._lab.spaces.where import check_constraints, restricted, sharing

__all__ = [
    "NEAR",
    "RESTARTS",
    "SAME_POINT",
    "SAME_RUN",
    "STEPS",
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
    "Rows",
    "Source",
    "Space",
    "SparseMoves",
    "check_constraints",
    "climb",
    "distinct",
    "domain_of",
    "is_near",
    "part_from_spec",
    "part_to_spec",
    "plain",
    "ranked",
    "restricted",
    "settings",
    "sharing",
    "space_from_spec",
    "space_to_spec",
    "with_picks",
]
