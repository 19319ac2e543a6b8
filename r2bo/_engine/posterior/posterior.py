"""A model as independent parts side by side, each sampled in its own best way."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeAlias

import numpy as np
import torch
from botorch.models.deterministic import DeterministicModel
from torch import Tensor

from r2bo._engine.backends.numba import can_compile
from r2bo._engine.posterior.exact import MOST_POINTS, ExactGP
from r2bo._engine.posterior.general import GeneralPart
from r2bo._engine.posterior.known import Known
from r2bo._engine.posterior.layouts import NotExact
from r2bo._engine.posterior.normals import GivenNormals, Normals
from r2bo._engine.posterior.priors import StationaryPrior
from r2bo._engine.posterior.reading import independent_parts, read_exact_gp
from r2bo._engine.posterior.verify import verify
from r2bo._support import checks
from r2bo._support.autograd import needs_gradient, with_pull_back

if TYPE_CHECKING:
    from r2bo._engine.backends.numba.sampler import FusedSampler

Part: TypeAlias = ExactGP | Known | DeterministicModel | GeneralPart


class Sampler(Protocol):
    """What a state needs of `Posterior`, which describes these, and of `Scenarios`."""

    @property
    def plain(self) -> "Posterior": ...
    def centres(self, X: Tensor) -> Tensor: ...
    def entries(self, q: int) -> int: ...
    def sample(self, X: Tensor) -> Tensor: ...
    def conditioned(self, X: Tensor) -> tuple[Self, Tensor]: ...
    def at_baseline(self, X: Tensor) -> tuple[Self, Tensor]: ...


@dataclasses.dataclass(frozen=True, eq=False)
class Posterior:
    """Samples at candidates, given the samples at the fixed points. Equal draws give equal samples.

    A one-to-many input transform gives several rows of samples for each point.

    Attributes:
        columns: Where each part's draws start.
        X: The `k x D` fixed points.
        samples: Their `H x rows x outputs` samples.
        fusable: Whether to use the compiled sampler where it applies.
    """

    IN_USER_PRECISION = ("X",)

    parts: tuple[Part, ...]
    columns: tuple[int, ...]
    normals: Normals
    X: Tensor
    samples: Tensor
    fusable: bool

    @classmethod
    def read(cls, model: Any, X: Tensor, normals: Normals, fused: bool = True) -> Self:
        """Read a model whose baseline is `n x D`. No point is fixed yet."""
        models = independent_parts(model, min(len(X), MOST_POINTS))
        columns = tuple(itertools.accumulate((one.num_outputs for one in models), initial=0))
        parts = tuple(_read_part(one, X) for one in models)
        return cls(parts, columns, normals, X[:0], normals.table[:, :0], fused)

    @classmethod
    def of(
        cls, gps: Sequence[ExactGP | Known], like: Tensor, normals: Normals | None = None
    ) -> Self:
        """Take GPs or formulas of one output each, for points like the `n x D` given."""
        normals = normals or GivenNormals(like.new_zeros(1, 0, len(gps)))
        columns = tuple(range(len(gps) + 1))
        return cls(tuple(gps), columns, normals, like[:0], normals.table[:, :0], True)

    @property
    def plain(self) -> Self:
        """The posterior of single scenarios."""
        return self

    def centres(self, X: Tensor) -> Tensor:
        """Return each point's mean scenario."""
        return X

    @property
    def general_parts(self) -> list[GeneralPart]:
        return [part for part in self.parts if isinstance(part, GeneralPart)]

    @functools.cached_property
    def is_cached(self) -> bool:
        """False if a part cannot repeat its samples at the fixed points. Use `sample_jointly`."""
        return all(part.is_cached for part in self.general_parts)

    @functools.cached_property
    def is_fused(self) -> bool:
        """Whether `sampler` serves all outputs."""
        return all(map(self._is_compiled, self.parts))

    def _is_compiled(self, part: Part) -> bool:
        if isinstance(part, Known):  # which has no twin in torch
            return self.fusable and self.X.is_cpu
        stationary = isinstance(part, ExactGP) and isinstance(part.prior, StationaryPrior)
        return stationary and self.fusable and self.X.is_cpu and can_compile()

    def entries(self, q: int) -> int:
        """Return the size of the largest intermediate for one batch of q points."""
        H, _, outputs = self.normals.table.shape
        sizes = [part.entries(q) for part in self.parts if isinstance(part, ExactGP)]
        sizes += [part.entries(len(self.X) + q) for part in self.general_parts]
        return max([H * q * outputs, *sizes])

    def with_normals(self, normals: Normals) -> Self:
        """Return the posterior with other draws for all further points."""
        return dataclasses.replace(self, normals=normals)

    def _with_draws(self, count: int) -> Iterator[tuple[Any, Any]]:
        """Yield each exact GP with its draws for the next points, and others with their source."""
        draws = self.normals.take(len(self.X), count)
        for part, start in zip(self.parts, self.columns[:-1], strict=True):
            if isinstance(part, ExactGP | Known):
                yield part, draws[..., start : start + part.outputs]
            else:
                yield part, (self.normals, start)

    def conditioned(self, X: Tensor) -> tuple[Self, Tensor]:
        """Fix `p x D` more points. Return the new posterior and their `H x p x outputs` samples."""
        size = (len(self.X) + len(X)) ** 2
        checks.limit("the number of jointly sampled points, squared", size, checks.MAX_FACTOR)
        parts, pieces = [], []
        for part, draws in self._with_draws(len(X)):
            if isinstance(part, DeterministicModel):
                new = self._sample(part, draws, X[None])[:, 0]
            elif isinstance(part, Known):
                new = X.new_tensor(part.on_arrays(X.numpy(), False)[0])[:, None].expand_as(draws)
            elif isinstance(part, GeneralPart):
                part, new = part.conditioned(self.X, X, *draws)
            else:
                part, new = part.conditioned(X.double(), draws)
                new = part.untransform(new) if part.untransform else new
            parts.append(part)
            pieces.append(new)
        new = torch.cat(pieces, -1)
        samples = torch.cat([self.samples, new], 1) if len(self.X) else new
        fixed = torch.cat([self.X, X])
        return dataclasses.replace(self, parts=tuple(parts), X=fixed, samples=samples), new

    def at_baseline(self, X: Tensor) -> tuple[Self, Tensor]:
        """As `conditioned`. Of a large baseline, only as many points are fixed as a GP has.

        Those fix nearly all of the others' variance. Each point is then sampled as a candidate is.
        """
        gps = [part for part in self.parts if isinstance(part, ExactGP)]
        most = max([MOST_POINTS, *(gp.points.shape[1] for gp in gps)])
        if len(X) <= most or self.general_parts:
            return self.conditioned(X)
        distinct = X.unique(dim=0)
        distinct = distinct[np.random.default_rng(0).permutation(len(distinct)).tolist()]
        known = sum((gp.knows(distinct.double()) for gp in gps), X.new_zeros(len(distinct)))
        result = self.conditioned(distinct[known.argsort(descending=True, stable=True)[:most]])[0]
        return result, torch.cat(
            [result.sample(x[:, None]).flatten(1, 2) for x in X.split(most)], 1
        )

    def sample(self, X: Tensor) -> Tensor:
        """Return `H x b x q x outputs` samples at `b x q x D` points, given the fixed ones."""
        pieces = [self._sample(part, draws, X) for part, draws in self._plan(X.shape[1])]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, -1)

    def sample_jointly(self, X: Tensor) -> Tensor:
        """Return samples at the fixed points followed by `X`."""
        pieces: list[Tensor] = []
        for part, draws in self._plan(X.shape[1]):
            if isinstance(part, GeneralPart):
                pieces.append(part.sample(self.X, X, draws[0], draws[1], jointly=True))
            else:
                new, start = self._sample(part, draws, X), sum(one.shape[-1] for one in pieces)
                old = self.samples[:, None, :, start : start + new.shape[-1]]
                pieces.append(torch.cat([old.expand(-1, len(X), -1, -1), new], 2))
        return torch.cat(pieces, -1)

    def _sample(self, part: Part, draws: Any, X: Tensor) -> Tensor:
        if isinstance(part, GeneralPart):
            return part.sample(self.X, X, *draws)
        if not isinstance(part, ExactGP | Known):
            values = part.posterior(X.to(self.X.dtype)).values.squeeze(-3).double()
            return values.expand(len(self.normals.table), -1, -1, -1)
        if isinstance(part, Known) or not isinstance(draws, Tensor):
            return _fused(draws, X.double())
        samples = part.sample(X.double(), draws)
        return part.untransform(samples) if part.untransform else samples

    def sampler(self, q: int) -> "FusedSampler":
        """Return the compiled sampler, which takes stationary GPs and formulas on the CPU."""
        if self.is_fused:
            return self._plan(q)[0][1]
        from r2bo._engine.backends.numba.sampler import (
            FusedSampler,  # which runs as Python where it must
        )

        return FusedSampler(*zip(*self._with_draws(q), strict=True))

    @functools.cached_property
    def _plans(self) -> dict[int, list[tuple[Any, Any]]]:
        return {}

    def _plan(self, q: int) -> list[tuple[Any, Any]]:
        """As `_with_draws`, with one sampler in place of each run of compiled parts."""
        if q not in self._plans:
            plan: list[tuple[Any, Any]] = []
            pairs = self._with_draws(q)
            for compiled, run in itertools.groupby(pairs, lambda pair: self._is_compiled(pair[0])):
                parts, draws = zip(*run, strict=True)
                if compiled:
                    from r2bo._engine.backends.numba.sampler import FusedSampler

                    parts, draws = parts[:1], (FusedSampler(parts, draws),)
                plan += zip(parts, draws, strict=True)
            self._plans[q] = plan
        return self._plans[q]


def _read_part(model: Any, X: Tensor) -> Part:
    if isinstance(model, DeterministicModel):
        return model
    try:
        return verify(read_exact_gp(model, X.shape[-1]), model, X)
    except NotExact as reason:
        return GeneralPart(model, f"{type(model).__name__}: {reason}")


def _fused(sampler: "FusedSampler", X: Tensor) -> Tensor:
    keep = needs_gradient(X)
    samples, pull_back = sampler.sample(X.detach().numpy(), keep)
    result = torch.from_numpy(samples)
    if not keep:
        return result
    return with_pull_back(result, [X], lambda out: [torch.from_numpy(pull_back(out.numpy()))])
