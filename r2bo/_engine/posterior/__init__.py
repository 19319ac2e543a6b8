"""Joint posterior samples: drawn once at the fixed points, then conditionally at candidates."""

from r2bo._engine.posterior.exact import MOST_POINTS, ExactGP
from r2bo._engine.posterior.known import Known
from r2bo._engine.posterior.layouts import training_inputs, without_column
from r2bo._engine.posterior.linalg import JITTER, cholesky, solve_lower
from r2bo._engine.posterior.mean import PosteriorMean
from r2bo._engine.posterior.normals import GivenNormals, Normals
from r2bo._engine.posterior.parts import Draws, Part
from r2bo._engine.posterior.posterior import Posterior, Sampler
from r2bo._engine.posterior.priors import StationaryPrior
from r2bo._engine.posterior.reading import count_members, independent_parts
from r2bo._engine.posterior.scenarios import Scenarios, split_scenarios
from r2bo._engine.posterior.untransform import Clip, Untransform
from r2bo._engine.posterior.updates import Factor, Update

__all__ = [
    "JITTER",
    "MOST_POINTS",
    "Clip",
    "Draws",
    "ExactGP",
    "Factor",
    "GivenNormals",
    "Known",
    "Normals",
    "Part",
    "Posterior",
    "PosteriorMean",
    "Sampler",
    "Scenarios",
    "StationaryPrior",
    "Untransform",
    "Update",
    "cholesky",
    "count_members",
    "independent_parts",
    "solve_lower",
    "split_scenarios",
    "training_inputs",
    "without_column",
]
