"""A model as independent parts side by side, each sampled in its own best way."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from r2bo._engine.backends.interface import Backend, SampleFunction
from r2bo._engine.posterior.exact import MOST_POINTS, ExactGP
from r2bo._engine.posterior.normals import GivenNormals, Normals
from r2bo._engine.posterior.parts import Draws, Part
from r2bo._engine.posterior.reading import independent_parts, read_part
from r2bo._support import checks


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
        X: The `k x D` fixed points.
        samples: Their `H x rows x outputs` samples.
    """

    IN_USER_PRECISION = ("X",)

    parts: tuple[Part, ...]
    normals: Normals
    X: Tensor
    samples: Tensor
    backend: Backend

    @classmethod
    def of(
        cls, parts: Sequence[Part], like: Tensor, backend: Backend, normals: Normals | None = None
    ) -> Self:
        """Return it with no point fixed, for points like the `n x D` given.

        Without `normals`, it has one sample, whose draws are zero.
        """
        if normals is None:
            outputs = sum(part.outputs for part in parts)
            normals = GivenNormals(like.new_zeros(1, 0, outputs, dtype=torch.double))
        return cls(tuple(parts), normals, X=like[:0], samples=normals.table[:, :0], backend=backend)

    @classmethod
    def read(cls, model: Any, X: Tensor, backend: Backend, normals: Normals | None = None) -> Self:
        """As `of`, for a BoTorch model whose baseline is `n x D`."""
        models = independent_parts(model, min(len(X), MOST_POINTS))
        return cls.of([read_part(one, X) for one in models], X, backend, normals)

    @property
    def plain(self) -> Self:
        """The posterior of single scenarios."""
        return self

    def centres(self, X: Tensor) -> Tensor:
        """Return each point's mean scenario."""
        return X

    @property
    def columns(self) -> list[int]:
        """Where each part's outputs start, and last their total number."""
        return list(itertools.accumulate((part.outputs for part in self.parts), initial=0))

    @property
    def draws(self) -> list[Draws]:
        """For each part, the draws of the points that come after the fixed ones."""
        return [Draws(self.normals, self.X, column) for column in self.columns[:-1]]

    @property
    def gps(self) -> list[ExactGP]:
        """The parts that are exact GPs."""
        found = (part.as_gp() for part in self.parts)
        return [gp for gp in found if gp is not None]

    @property
    def general_reason(self) -> str | None:
        """Why some parts go through their model's own `posterior`, or `None` if none does."""
        return "; ".join(filter(None, (part.general_reason for part in self.parts))) or None

    @functools.cached_property
    def is_cached(self) -> bool:
        """False if a part cannot repeat its samples at the fixed points. Use `sample_jointly`."""
        return all(part.is_cached for part in self.parts)

    def entries(self, q: int) -> int:
        """Return the size of the largest intermediate for one batch of q points."""
        H, _, outputs = self.normals.table.shape
        return max(H * q * outputs, *(part.entries(q, len(self.X)) for part in self.parts))

    def with_normals(self, normals: Normals) -> Self:
        """Return the posterior with other draws for all further points."""
        return dataclasses.replace(self, normals=normals)

    def with_gps(self, change: Callable[[ExactGP], ExactGP]) -> Self:
        """Return the posterior with a change made to each part that is an exact GP."""
        parts = []
        for part in self.parts:
            gp = part.as_gp()
            parts.append(part if gp is None else change(gp))
        return dataclasses.replace(self, parts=tuple(parts))

    def conditioned(self, X: Tensor) -> tuple[Self, Tensor]:
        """Fix `p x D` more points. Return the new posterior and their `H x p x outputs` samples."""
        size = (len(self.X) + len(X)) ** 2
        checks.limit("the number of jointly sampled points, squared", size, checks.MAX_FACTOR)
        pairs = zip(self.parts, self.draws, strict=True)
        parts, pieces = zip(*(part.conditioned(X, draws) for part, draws in pairs), strict=True)
        new = torch.cat(pieces, -1)
        samples = torch.cat([self.samples, new], 1) if len(self.X) else new
        fixed = torch.cat([self.X, X])
        return dataclasses.replace(self, parts=parts, X=fixed, samples=samples), new

    def at_baseline(self, X: Tensor) -> tuple[Self, Tensor]:
        """As `conditioned`. Of a large baseline, only as many points are fixed as a GP has.

        Those fix nearly all of the others' variance. Each point is then sampled as a candidate is.
        """
        most = max([MOST_POINTS, *(gp.points.shape[1] for gp in self.gps)])
        if len(X) <= most or self.general_reason:
            return self.conditioned(X)
        distinct = X.unique(dim=0)
        distinct = distinct[np.random.default_rng(0).permutation(len(distinct)).tolist()]
        times_known = X.new_zeros(len(distinct))
        for gp in self.gps:
            times_known += gp.knows(distinct.double())
        order = times_known.argsort(descending=True, stable=True)
        result, _ = self.conditioned(distinct[order[:most]])
        return result, sample_each(result, X, chunk=most)

    def sample(self, X: Tensor) -> Tensor:
        """Return `H x b x q x outputs` samples at `b x q x D` points, given the fixed ones."""
        pieces = [function(X) for function in self.sample_functions(X.shape[1])]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, -1)

    def sample_jointly(self, X: Tensor) -> Tensor:
        """Return samples at the fixed points followed by `X`."""
        pieces = []
        known = self.samples
        for part, draws in zip(self.parts, self.draws, strict=True):
            pieces.append(part.sample_jointly(X, draws, known))
            known = known[..., pieces[-1].shape[-1] :]
        return torch.cat(pieces, -1)

    def sample_functions(self, q: int) -> list[SampleFunction]:
        """Return the back end's functions that sample the outputs, in their order."""
        if q not in self._functions_by_size:
            self._functions_by_size[q] = self.backend.sample_functions(self, q)
        return self._functions_by_size[q]

    @functools.cached_property
    def _functions_by_size(self) -> dict[int, list[SampleFunction]]:
        return {}


def sample_each(sampler: Sampler, X: Tensor, chunk: int) -> Tensor:
    """Return `H x rows x outputs` samples of `n x D` points, each taken as a single candidate."""
    return torch.cat([sampler.sample(part[:, None]).flatten(1, 2) for part in X.split(chunk)], 1)
