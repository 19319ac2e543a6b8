"""The calls to the compiled posterior."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from r2bo._engine.backends.numba.compiled_samples import Arrays, backward, forward, unwarp
from r2bo._engine.backends.numba.matmul import pack
from r2bo._engine.posterior import Clip, ExactGP, Known, Part, StationaryPrior
from r2bo._support.autograd import needs_gradient, on_arrays, with_pull_back
from r2bo._support.transforms import radius
from r2bo.models import LogWarp

Array = np.ndarray
# Adds to the gradient in the points, given that in the samples.
AddGradient = Callable[[Array, Array], None]


class _Entry(NamedTuple):
    """GPs with their `H x q x outputs` draws, and their first column among the samples."""

    gp: ExactGP
    normals: Tensor
    column: int


class NumbaSampler:
    """A `SampleFunction` for stationary GPs and formulas, given the draws of each.

    Attributes:
        work: The cost of one point, counted in samples.
    """

    def __init__(self, parts: Sequence[Part], normals: Sequence[Tensor]) -> None:
        columns = list(itertools.accumulate((part.outputs for part in parts), initial=0))
        self._num_samples = len(normals[0])
        self._outputs = columns[-1]
        self._sources: list[_Formula | _Group] = []
        entries = []
        for part, draws, column in zip(parts, normals, columns[:-1], strict=True):
            gp = part.as_gp()
            if gp is None:
                assert isinstance(part, Known)
                self._sources.append(_Formula(part, column))
            else:
                entries.append(_Entry(gp, draws, column))
        self._sources.extend(_Group(group) for group in _alike(entries))
        self._transforms = _Transforms(entries, self._num_samples, self._outputs)
        self._members = math.lcm(*(entry.gp.members for entry in entries))
        size = sum(entry.gp.matrix.numel() for entry in entries)
        self.work = self._num_samples * self._outputs + size // 400

    def __call__(self, X: Tensor) -> Tensor:
        X = X.double()
        differentiate = needs_gradient(X)
        samples, pull_back = self.on_arrays(X.detach().numpy(), differentiate)
        result = torch.from_numpy(samples)
        if not differentiate:
            return result
        return with_pull_back(result, [X], lambda out: [torch.from_numpy(pull_back(out.numpy()))])

    def on_arrays(
        self, X: Array, differentiate: bool, count: int = 0
    ) -> tuple[Array, Callable[[Array], Array]]:
        """This is an `ArraySampleFunction`. If no gradient is wanted, a `count` may limit H."""
        X = np.array(X, dtype=np.float64, order="C")
        H = self._num_samples
        if count:
            H = min(H, count + -count % self._members)
        out = np.empty((H, *X.shape[:2], self._outputs))
        adders = [source.sample(X, out, differentiate) for source in self._sources]
        transform_gradient = self._transforms.undo(out, differentiate)

        def pull_back(grad_out: Array) -> Array:
            grad_out = np.array(grad_out, order="C")
            transform_gradient(grad_out)
            grad_X = np.zeros(X.shape)
            for add_gradient in adders:
                add_gradient(grad_out, grad_X)
            return grad_X

        return out, pull_back


class _Formula(NamedTuple):
    known: Known
    column: int

    def sample(self, X: Array, out: Array, differentiate: bool) -> AddGradient:
        out[..., self.column], slopes = self.known.on_arrays(X, differentiate)

        def add_gradient(grad_out: Array, grad_X: Array) -> None:
            grad_X += grad_out[..., self.column].sum(0)[..., None] * slopes

        return add_gradient


class _Group:
    """Neighbouring GPs of the same shape, which one call samples."""

    def __init__(self, entries: list[_Entry]) -> None:
        gp, _, column = entries[0]
        by_kind = zip(*(_arrays(entry) for entry in entries), strict=True)
        *arrays, matrix = (np.ascontiguousarray(np.concatenate(pieces)) for pieces in by_kind)
        panels = pack(matrix, transposed=False)
        self._gps = Arrays._make([*arrays, gp.rank, gp.members, column, *panels])
        self._matrix = matrix
        radial = _radial(gp)
        self._radial = None if radial is None else np.array(radial)

    @functools.cached_property
    def _transposed(self) -> Arrays:
        panels, extents = pack(self._matrix, transposed=True)
        return self._gps._replace(panels=panels, extents=extents)

    def sample(self, X: Array, out: Array, differentiate: bool) -> AddGradient:
        inputs = X
        if self._radial is not None:
            distances, slopes = radius(X, self._radial)
            inputs = np.concatenate([X, distances], -1)
        kept = forward(self._gps, inputs, out, differentiate)

        def add_gradient(grad_out: Array, grad_X: Array) -> None:
            if self._radial is None:
                backward(self._transposed, inputs, kept, grad_out, grad_X)
                return
            grad_inputs = np.zeros(inputs.shape)
            backward(self._transposed, inputs, kept, grad_out, grad_inputs)
            grad_X += grad_inputs[..., :-1] + grad_inputs[..., -1:] * slopes

        return add_gradient


class _Transforms:
    """The GPs' outcome transforms: r2bo's warps in compiled code, others in torch, then ranges."""

    def __init__(self, entries: list[_Entry], H: int, outputs: int) -> None:
        self._ranges: list[tuple[int, float, float]] = []
        self._in_torch: list[tuple[Any, slice]] = []
        warps = np.zeros((outputs, 6))
        for gp, _, column in entries:
            columns = slice(column, column + gp.outputs)
            chain = [] if gp.untransform is None else list(gp.untransform.transforms)
            if chain and isinstance(chain[0], Clip):
                low, high = chain.pop(0).range
                self._ranges.append((column, low, high))
            if len(chain) == 1 and type(chain[0]) is LogWarp:
                warps[columns] = chain[0].constants
            elif chain:
                self._in_torch.append((gp.untransform, columns))
        # The samples repeat with the outputs as their period, and a row of H periods vectorizes.
        self._warps = np.tile(warps.T, H).copy() if warps.any() else None

    def undo(self, out: Array, differentiate: bool) -> Callable[[Array], None]:
        """Map the samples in place. Return a function that maps a gradient back, in place too."""
        if self._warps is not None:
            rows = out.reshape(-1, out.shape[0] * out.shape[-1])
            stretch = np.empty_like(rows if differentiate else rows[:1])
            unwarp(rows, self._warps, stretch)
        pull_backs: list[tuple[Callable[[Array], Array], slice | int]] = []
        for transform, columns in self._in_torch:
            out[..., columns], pull_back = on_arrays(transform, out[..., columns], differentiate)
            pull_backs.append((pull_back, columns))
        for column, low, high in self._ranges:
            clipped = out[..., column].clip(low, high)
            is_inside = out[..., column] == clipped
            out[..., column] = clipped
            pull_backs.append((is_inside.__mul__, column))

        def transform_gradient(grad_out: Array) -> None:
            if self._warps is not None:
                grad_out *= stretch.reshape(grad_out.shape)
            for pull_back, columns in pull_backs:
                grad_out[..., columns] = pull_back(grad_out[..., columns])

        return transform_gradient


def _alike(entries: list[_Entry]) -> list[list[_Entry]]:
    groups: list[list[_Entry]] = []
    for entry in entries:
        if groups and _can_follow(groups[-1][-1], entry):
            groups[-1].append(entry)
        else:
            groups.append([entry])
    return groups


def _can_follow(first: _Entry, second: _Entry) -> bool:
    """Whether they are neighbours of the same shape. An ensemble is a group of its own."""
    return (
        first.column + first.gp.outputs == second.column
        and first.gp.members == second.gp.members == 1
        and first.gp.matrix.shape[1:] == second.gp.matrix.shape[1:]
        and first.gp.rank == second.gp.rank
        and _radial(first.gp) == _radial(second.gp)
    )


def _radial(gp: ExactGP) -> list[list[float]] | None:
    assert isinstance(gp.prior, StationaryPrior)
    return None if gp.prior.radial is None else gp.prior.radial.tolist()


def _arrays(entry: _Entry) -> list[Array]:
    """Return the first fields of `Arrays`, and last the matrix to pack."""
    gp = entry.gp
    prior = gp.prior
    assert isinstance(prior, StationaryPrior)
    z = gp.by_gp(entry.normals)
    G, _, S = z.shape
    matrix = gp.matrix
    if matrix.shape[-1] < gp.rank + S:  # one mean shift for all samples
        matrix = torch.cat([matrix, matrix[..., -1:].expand(-1, -1, -1, S - 1)], -1)
    frame = torch.cat([prior.center, 1 / prior.lengthscale], 1)
    smoothness = z.new_full((G,), prior.nu)
    constant = prior.constant[:, 0]
    tensors = frame, gp.points.mT, constant, prior.tasks, z, smoothness, matrix.flatten(2)
    return [tensor.numpy() for tensor in tensors]
