"""Samples over the scenarios of a one-to-many input transform, for robust designs."""

import copy
import dataclasses
from typing import Any, Self

import torch
from botorch.models import ModelList
from botorch.models.transforms.input import ChainedInputTransform
from torch import Tensor, nn

from r2bo._engine.posterior.exact import ExactGP
from r2bo._engine.posterior.posterior import Posterior
from r2bo._engine.posterior.reading import independent_parts
from r2bo._support.modules import replace

# The baseline's scenarios are fixed one by one, until no other has this share of its variance left.
_VARIANCE_LEFT = 0.01
_MOST_FIXED = 512


def split_scenarios(model: Any, X: Tensor) -> tuple[nn.Module, Any, int]:
    """Return the map from points to their scenarios, the model of those, and their number."""
    maps, parts = zip(*map(_split, independent_parts(model, len(X))), strict=True)
    first, *others = (one(X[None]) for one in maps)
    if any(one.shape != first.shape or not one.allclose(first) for one in others):
        raise ValueError(
            "model must give all its outputs the same scenarios for use with risk, got transforms "
            f"that differ, with {[one.shape[-2] // len(X) for one in (first, *others)]} scenarios"
        )
    return maps[0], parts[0] if len(parts) == 1 else ModelList(*parts), first.shape[-2] // len(X)


def _split(model: Any) -> tuple[nn.Module, Any]:
    transform = getattr(model.eval(), "input_transform", None)
    steps: list[Any] = (
        list(transform.values()) if isinstance(transform, ChainedInputTransform) else [transform]
    )
    count = max((i + 1 for i, s in enumerate(steps) if getattr(s, "is_one_to_many", 0)), default=0)
    if not count:
        return nn.Identity(), model
    rest, inner = steps[count:], replace(model)
    del inner.input_transform
    if rest:
        chain = ChainedInputTransform(**{f"step{i}": one for i, one in enumerate(rest)}).eval()
        inner.input_transform = chain if len(rest) > 1 else rest[0]
    return nn.Sequential(*map(copy.deepcopy, steps[:count])).requires_grad_(False), inner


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
        rows = self.rows(X[None])[0]
        gps = [part for part in self.plain.parts if isinstance(part, ExactGP)]
        if self.plain.general_parts or not gps:
            result, samples = self.conditioned(X)
            if not result.plain.is_cached:
                raise ValueError(
                    "model must have a Gaussian or an ensemble posterior for use with risk, got "
                    "another: " + "; ".join(part.reason for part in self.plain.general_parts)
                )
            return result, samples
        result = dataclasses.replace(self, plain=self.plain.conditioned(_pivots(gps, rows))[0])
        return result, torch.cat([result.sample(x[:, None]).flatten(1, 2) for x in X.split(16)], 1)


def _pivots(gps: list[ExactGP], rows: Tensor) -> Tensor:
    """Return the rows that a pivoted Cholesky factorization takes, for all GPs at once."""
    moments = [gp.moments(rows.double()[:, None]) for gp in gps]
    left = torch.cat([one[1][:, :, 0, 0] for one in moments])  # GPs x rows, of a first task
    sides = [
        (gp.prior, gp.prior.inputs(rows.double()), one[3][:, :, 0])
        for gp, one in zip(gps, moments, strict=True)
    ]
    limit = _VARIANCE_LEFT * left.mean(1, keepdim=True).clamp_min(1e-300)
    factor = left.new_zeros(len(left), min(len(rows), _MOST_FIXED), len(rows))
    chosen: list[Tensor] = []
    for k in range(factor.shape[1]):
        most, row = (left / limit).amax(0).max(0)
        if chosen and most <= 1:
            break
        columns = [
            prior.kernel(U[:, row, None], U) * prior.tasks[:, :1, :1]
            - white[:, row, None] @ white.mT
            for prior, U, white in sides
        ]
        column = (torch.cat(columns) - factor[:, None, :k, row] @ factor[:, :k])[:, 0]
        factor[:, k] = column / (left[:, row, None] + 1e-6 * limit).sqrt()
        left = (left - factor[:, k].square()).clamp_min(0)
        chosen.append(row)
    return rows[torch.stack(chosen)]
