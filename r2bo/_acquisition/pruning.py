"""Leaving out baseline points that set no envelope, since the general path pays for each."""

import moocore
import torch
from torch import Tensor

from r2bo import _checks
from r2bo._posterior import Normals

_NUM_SAMPLES = 1024


def more_normals(normals: Normals, X: Tensor) -> Normals:
    """Return other draws for the `n x D` baseline, enough to see rare contenders."""
    H = normals.num_samples
    most = min(_NUM_SAMPLES, _checks.MAX_TABLE // (len(X) * normals.outputs))
    return Normals(H * max(1, most // H), normals.outputs, normals.seed + 1, X)


def contenders(Y: Tensor, feasible: Tensor | None) -> Tensor:
    """Return which of `H x n x M` points are feasible and non-dominated in some sample."""
    if feasible is not None:
        Y = torch.where(feasible.unsqueeze(-1), Y, Y.amin((0, 1)) - Y.abs().amax() - 1)
    if Y.shape[-1] == 1:
        return (Y[..., 0] == Y.amax(1)).any(0)
    masks = [moocore.is_nondominated(one, maximise=True) for one in Y.cpu().numpy()]
    return torch.stack([torch.from_numpy(mask) for mask in masks]).any(0).to(Y.device)
