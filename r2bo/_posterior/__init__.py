"""Joint posterior samples: drawn once at the fixed points, then conditionally at candidates."""

from r2bo._posterior.exact import ExactGP
from r2bo._posterior.linalg import JITTER, cholesky, solve_lower
from r2bo._posterior.mean import PosteriorMean
from r2bo._posterior.normals import GivenNormals, Normals
from r2bo._posterior.posterior import Posterior, Sampler
from r2bo._posterior.radial import NormalizeWithRadius, RadialGP
from r2bo._posterior.reading import count_members, independent_parts, read_exact_gp
from r2bo._posterior.scenarios import Scenarios, split_scenarios
from r2bo._posterior.updates import Factor, Update
from r2bo._posterior.warping import LogWarp, WarpedModelList, warp

__all__ = [
    "JITTER",
    "ExactGP",
    "Factor",
    "GivenNormals",
    "LogWarp",
    "NormalizeWithRadius",
    "RadialGP",
    "Normals",
    "Posterior",
    "PosteriorMean",
    "Sampler",
    "Scenarios",
    "Update",
    "WarpedModelList",
    "cholesky",
    "count_members",
    "independent_parts",
    "read_exact_gp",
    "solve_lower",
    "split_scenarios",
    "warp",
]
