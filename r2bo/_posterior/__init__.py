"""Joint posterior samples: drawn once at the fixed points, then conditionally at candidates."""

from r2bo._posterior.exact import ExactGP
from r2bo._posterior.linalg import JITTER, cholesky, solve_lower
from r2bo._posterior.normals import GivenNormals, Normals
from r2bo._posterior.posterior import Posterior
from r2bo._posterior.reading import count_members, read_exact_gp

__all__ = [
    "JITTER",
    "ExactGP",
    "GivenNormals",
    "Normals",
    "Posterior",
    "cholesky",
    "count_members",
    "read_exact_gp",
    "solve_lower",
]
