"""Joint posterior samples: drawn once at the fixed points, then conditionally at candidates.

Both kinds of posterior have `conditioned(X)`, which fixes more points and returns their samples,
and `sample(X)`. With the same normals they give the same samples.
"""

from r2bo._posterior.general import GeneralPosterior
from r2bo._posterior.normals import Normals, WhitenedNormals
from r2bo._posterior.reading import count_members, read_model
from r2bo._posterior.tuned import TunedPosterior

Posterior = TunedPosterior | GeneralPosterior

__all__ = [
    "GeneralPosterior",
    "Normals",
    "Posterior",
    "TunedPosterior",
    "WhitenedNormals",
    "count_members",
    "read_model",
]
