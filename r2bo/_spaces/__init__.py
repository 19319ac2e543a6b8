"""Input spaces. Each encodes its points in a unit cube, and samples, searches and decodes there."""

from r2bo._spaces.domain import SAME_POINT, SAME_RUN, Domain, distinct, is_near, settings
from r2bo._spaces.inputs import Choice, Input, Integer, Label, Levels, Real
from r2bo._spaces.linear import Linear
from r2bo._spaces.pool import Rows
from r2bo._spaces.search import RESTARTS, STEPS, climb, ranked, with_picks
from r2bo._spaces.space import Pool, Space, domain_of, space_from_spec, space_to_spec
from r2bo._spaces.sparse import SparseMoves

__all__ = [
    "RESTARTS",
    "SAME_POINT",
    "SAME_RUN",
    "STEPS",
    "Choice",
    "Domain",
    "Input",
    "Integer",
    "Label",
    "Levels",
    "Linear",
    "Pool",
    "Real",
    "Rows",
    "Space",
    "SparseMoves",
    "climb",
    "distinct",
    "domain_of",
    "is_near",
    "ranked",
    "settings",
    "with_picks",
    "space_from_spec",
    "space_to_spec",
]
