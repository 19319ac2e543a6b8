"""The calls to the compiled posterior. NumPy in, NumPy out."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from r2bo._engine.backends.numba.compiled_samples import backward, forward, unwarp
from r2bo._engine.backends.numba.matmul import pack
from r2bo._engine.posterior.exact import ExactGP
from r2bo._engine.posterior.known import Clip, Known
from r2bo._engine.posterior.priors import StationaryPrior
from r2bo._support.transforms import radius
from r2bo.models import LogWarp

Array = np.ndarray


class FusedSampler:
    """Samples stationary GPs and formulas side by side, given the `H x q x outputs` draws of each.

    Attributes:
        work: The cost of one point, counted in samples.
    """

    def __init__(self, parts: Sequence[ExactGP | Known], draws: Sequence[Tensor]) -> None:
        edges = list(itertools.accumulate((part.outputs for part in parts), initial=0))
        gps, column = [part for part in parts if isinstance(part, ExactGP)], edges[-1]
        self._known = [(p, at) for p, at in zip(parts, edges, strict=False) if isinstance(p, Known)]
        self._groups: list[Any] = []
        # Neighbours of the same shape go to the sampler in one call.
        for kind, run in itertools.groupby(zip(parts, draws, edges, strict=False), _kind):
            if kind is not None:
                (_, rank, members, _, radial), own = kind, list[Any](run)
                *arrays, matrix = map(
                    np.concatenate, zip(*(_arrays(*one[:2]) for one in own), strict=True)
                )
                shared = *map(np.ascontiguousarray, arrays), rank, members, own[0][2]
                packed = [(*shared, *pack(matrix, flip)) for flip in (False, True)]
                self._groups.append((*packed, radial and np.array(radial)))
        self._ranges: list[tuple[Any, ...]] = []
        self._transforms: list[Any] = []
        warps = np.zeros((column, 6))
        for part, edge in zip(parts, itertools.pairwise(edges), strict=True):
            chain = list(
                getattr(untransform := getattr(part, "untransform", None), "transforms", [])
            )
            if chain and isinstance(chain[0], Clip):
                self._ranges.append((edge[0], *chain.pop(0).range))
            if [type(one) for one in chain] == [LogWarp]:
                warps[slice(*edge)] = chain[0].constants
            elif chain:
                self._transforms.append((untransform, slice(*edge)))
        # The samples repeat with the outputs as their period, and a row of H periods vectorizes.
        self._warps = np.tile(warps.T, len(draws[0])).copy() if warps.any() else None
        self._shape, self._members = (len(draws[0]), column), math.lcm(*(gp.members for gp in gps))
        self.work = len(draws[0]) * column + sum(gp.matrix.numel() for gp in gps) // 400

    def sample(
        self, X: Array, keep: bool, count: int = 0
    ) -> tuple[Array, Callable[[Array], Array]]:
        """Return `H x b x q x outputs` samples at `b x q x D` points, and a map back of gradients.

        That map may be called only if `keep` is set. Otherwise a `count` may limit H.
        """
        X, (H, outputs) = np.array(X, dtype=np.float64, order="C"), self._shape
        H = min(H, count + -count % self._members) or H
        out = np.empty((H, *X.shape[:2], outputs))
        saved, known = [], []
        for part, column in self._known:
            out[..., column], own = part.on_arrays(X, keep)
            known.append((column, own))
        for group, _, radial in self._groups:
            extra, slopes = (None, None) if radial is None else radius(X, radial)
            inputs = X if radial is None else np.concatenate([X, extra], -1)
            saved.append((slopes, inputs, forward(*group, inputs, out, keep)))
        if self._warps is not None:
            rows = out.reshape(-1, H * outputs)
            stretch = np.empty_like(rows if keep else rows[:1])
            unwarp(rows, self._warps, stretch)
        maps: list[Any] = []
        for transform, columns in self._transforms:
            out[..., columns], back = transform.on_arrays(out[..., columns], keep)
            maps.append((back, columns))
        for column, low, high in self._ranges:
            is_inside = out[..., column] == (clipped := out[..., column].clip(low, high))
            out[..., column] = clipped
            maps.append((is_inside.__mul__, column))

        def pull_back(grad_out: Array) -> Array:
            grad_out, grad_X = np.array(grad_out, order="C"), np.zeros(X.shape)
            for column, own in known:
                grad_X += grad_out[..., column].sum(0)[..., None] * own
            if self._warps is not None:
                grad_out *= stretch.reshape(grad_out.shape)
            for back, columns in maps:
                grad_out[..., columns] = back(grad_out[..., columns])
            for (_, group, _), (slopes, inputs, kept) in zip(self._groups, saved, strict=True):
                own = grad_X if slopes is None else np.zeros(inputs.shape)
                backward(*group, inputs, *kept, grad_out, own)
                if slopes is not None:
                    grad_X += own[..., :-1] + own[..., -1:] * slopes
            return grad_X

        return out, pull_back


def _kind(entry: tuple[Any, ...]) -> tuple[torch.Size, int, int, int, Any] | None:
    if isinstance(gp := entry[0], Known):
        return None
    radial = None if gp.prior.radial is None else gp.prior.radial.tolist()
    return gp.matrix.shape[1:], gp.rank, gp.members, id(gp) if gp.members > 1 else 0, radial


def _arrays(gp: ExactGP, normals: Tensor) -> list[Array]:
    prior, z, matrix = gp.prior, gp.by_gp(normals), gp.matrix
    assert isinstance(prior, StationaryPrior)
    if matrix.shape[-1] < gp.rank + z.shape[-1]:  # one mean shift for all samples
        matrix = torch.cat([matrix, matrix[..., -1:].expand(-1, -1, -1, z.shape[-1] - 1)], -1)
    frame, nu = (
        torch.cat([prior.center, 1 / prior.lengthscale], 1),
        z.new_full(z.shape[:1], prior.nu),
    )
    tensors = frame, gp.points.mT, prior.constant[:, 0], prior.tasks, z, nu, matrix.flatten(2)
    return [tensor.numpy() for tensor in tensors]
