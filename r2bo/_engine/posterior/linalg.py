"""Cholesky factors of covariances that may be singular."""

import torch
from torch import Tensor

JITTER = 1e-10  # as a share of the prior variance
SINGLE_JITTER = 1e-6  # the same, for covariances that were computed in single precision


def cholesky(covariance: Tensor, jitter: Tensor) -> Tensor:
    """Factor `... x k x k` matrices, with `... x k` jitter that grows where that fails.

    Away from the CPU every retry is made, since asking whether one is needed would wait for the
    device.
    """
    if covariance.shape[-1] == 1:
        return (covariance.clamp_min(0) + jitter.unsqueeze(-1)).sqrt()
    for _ in range(3):
        factor, info = torch.linalg.cholesky_ex(covariance + jitter.diag_embed())
        if covariance.device.type == "cpu" and not info.any():
            return factor
        jitter = torch.where(info.unsqueeze(-1) > 0, 1e3 * jitter, jitter)
    return torch.linalg.cholesky_ex(covariance + jitter.diag_embed())[0]


def solve_lower(factor: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, right, upper=False)
