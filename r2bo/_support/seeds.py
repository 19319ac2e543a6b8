"""Seeds and Sobol points. Draws are made on the host, so that every device sees the same ones."""

import numpy as np
import torch
from scipy.stats import qmc

from r2bo._support import checks

SOBOL_BITS = 30


def resolve_seed(seed: int | None) -> int:
    """Return `seed`, or draw one from torch's global generator."""
    if seed is None:
        return int(torch.randint(2**31 - 1, (), device="cpu"))
    return checks.integer("seed", seed, low=0)


def child_seed(seed: int, *keys: int) -> int:
    """Return the seed of an independent stream, named by `keys`."""
    return int(np.random.SeedSequence(seed, spawn_key=keys).generate_state(1)[0] >> 1)


def sobol(count: int, dim: int, seed: int) -> np.ndarray:
    """Return the first `count x dim` points of a scrambled Sobol stream, strictly inside (0, 1)."""
    engine = qmc.Sobol(max(dim, 1), bits=SOBOL_BITS, rng=seed)
    points = engine.random_base2((count - 1).bit_length())[:count, :dim]
    return points + 0.5 ** (SOBOL_BITS + 1)


def unit_points(num_samples: int, num_objectives: int, seed: int | None) -> torch.Tensor:
    """Return the Sobol points that a weight distribution maps to its weights."""
    count = checks.integer("num_samples", num_samples)
    M = checks.integer("num_objectives", num_objectives, high=checks.MAX_OBJECTIVES)
    checks.limit("num_samples x num_objectives", count * M, checks.MAX_TABLE)
    # Stored by column, which makes every sum over the objectives a vector operation.
    return torch.from_numpy(np.asfortranarray(sobol(count, M, resolve_seed(seed))))
