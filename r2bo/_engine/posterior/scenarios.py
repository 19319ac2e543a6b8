"""Samples over the scenarios of a one-to-many input transform, for robust designs."""

import copy
import dataclasses
from typing import Any, Self

import torch
from botorch.models import ModelList
from botorch.models.transforms.input import ChainedInputTransform
from torch import Tensor, nn

from r2bo._engine.posterior.exact import ExactGP
from r2bo._engine.posterior.posterior import Posterior, sample_each
from r2bo._engine.posterior.reading import independent_parts
from r2bo._support.modules import replace

# The baseline's scenarios are fixed one by one, until no other has this share of its variance left.
_VARIANCE_LEFT = 0.01
_MOST_FIXED = 512


def split_scenarios(model: Any, X: Tensor) -> tuple[nn.Module, Any, int]:
    """Return the map from points to their scenarios, the model of those, and their number."""
    maps, parts = zip(*map(_split, independent_parts(model, len(X))), strict=True)
    expanded = [expand(X[None]) for expand in maps]
    counts = [rows.shape[-2] // len(X) for rows in expanded]
    first = expanded[0]
    if any(rows.shape != first.shape or not rows.allclose(first) for rows in expanded[1:]):
        raise ValueError(
            "model must give all its outputs the same scenarios for use with risk, got transforms "
            f"that differ, with {counts} scenarios"
        )
    inner = parts[0] if len(parts) == 1 else ModelList(*parts)
    return maps[0], inner, counts[0]


def _split(model: Any) -> tuple[nn.Module, Any]:
    """Cut the input transform after its last one-to-many step. The model keeps the rest."""
    transform = getattr(model.eval(), "input_transform", None)
    is_chain = isinstance(transform, ChainedInputTransform)
    steps: list[Any] = list(transform.values()) if is_chain else [transform]  # type: ignore[union-attr]
    expanding = [i for i, step in enumerate(steps) if getattr(step, "is_one_to_many", False)]
    if not expanding:
        return nn.Identity(), model
    cut = expanding[-1] + 1
    rest = steps[cut:]
    inner = replace(model)
    del inner.input_transform
    if len(rest) == 1:
        inner.input_transform = rest[0]
    elif rest:
        named = {f"step{i}": step for i, step in enumerate(rest)}
        inner.input_transform = ChainedInputTransform(**named).eval()
    expand = nn.Sequential(*map(copy.deepcopy, steps[:cut]))
    return expand.requires_grad_(False), inner


@dataclasses.dataclass(frozen=True, eq=False)
class Scenarios:
    """A `Sampler` with `count` rows of samples for each point."""

    plain: Posterior
    expand: nn.Module
    count: int

    def rows(self, X: Tensor) -> Tensor:
        """Map `b x q x D` points to the `b x (q count) x D'` inputs of the model."""
        return self.expand(X.to(self.plain.X.dtype))

    def centres(self, X: Tensor) -> Tensor:
        if X.numel() == 0:
            return self.plain.X[:0]
        return self.rows(X).unflatten(-2, (-1, self.count)).mean(-2)

    def entries(self, q: int) -> int:
        return self.plain.entries(q * self.count)

    def sample(self, X: Tensor) -> Tensor:
        return self.plain.sample(self.rows(X))

    def conditioned(self, X: Tensor) -> tuple[Self, Tensor]:
        inner, samples = self.plain.conditioned(self.rows(X[None])[0])
        return dataclasses.replace(self, plain=inner), samples

    def at_baseline(self, X: Tensor) -> tuple[Self, Tensor]:
        """As `conditioned`, at a lower cost for each later candidate.

        Scenarios lie close together, so a few fix all but a little of the others' variance. Each
        baseline point is then sampled as a candidate is, and a candidate there gains nothing.
        """
        reason = self.plain.general_reason
        if reason or not self.plain.gps:
            result, samples = self.conditioned(X)
            if not result.plain.is_cached:
                raise ValueError(
                    "model must have a Gaussian or an ensemble posterior for use with risk, got "
                    f"another: {reason}"
                )
            return result, samples
        pivots = _pivots(self.plain.gps, self.rows(X[None])[0])
        result = dataclasses.replace(self, plain=self.plain.conditioned(pivots)[0])
        return result, sample_each(result, X, chunk=16)


def _pivots(gps: list[ExactGP], rows: Tensor) -> Tensor:
    """Return the rows that a pivoted Cholesky factorization takes, for all GPs at once.

    Of a GP with several tasks, only the first counts.
    """
    moments = [gp.moments(rows.double()[:, None]) for gp in gps]
    inputs = [gp.prior.inputs(rows.double()) for gp in gps]
    whitened = [one.whitened[:, :, 0] for one in moments]

    def covariances(row: Tensor) -> Tensor:
        """Return the `GPs x 1 x rows` posterior covariances of one row with all."""
        pieces = []
        for gp, U, white in zip(gps, inputs, whitened, strict=True):
            prior = gp.prior.kernel(U[:, row, None], U) * gp.prior.tasks[:, :1, :1]
            pieces.append(prior - white[:, row, None] @ white.mT)
        return torch.cat(pieces)

    left = torch.cat([one.covariance[:, :, 0, 0] for one in moments])  # GPs x rows variances
    limit = _VARIANCE_LEFT * left.mean(1, keepdim=True).clamp_min(1e-300)
    factor = left.new_zeros(len(left), min(len(rows), _MOST_FIXED), len(rows))
    chosen: list[Tensor] = []
    for k in range(factor.shape[1]):
        most, row = (left / limit).amax(0).max(0)
        if chosen and most <= 1:
            break
        column = (covariances(row) - factor[:, None, :k, row] @ factor[:, :k])[:, 0]
        factor[:, k] = column / (left[:, row, None] + 1e-6 * limit).sqrt()
        left = (left - factor[:, k].square()).clamp_min(0)
        chosen.append(row)
    return rows[torch.stack(chosen)]
