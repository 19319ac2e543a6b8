"""The one immutable state of an acquisition function, and the improvement computed from it."""

import dataclasses
import functools
import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from r2bo._engine import repulsion
from r2bo._engine.backends.numba.value import FusedValue
from r2bo._engine.envelope import Envelope
from r2bo._engine.outcomes import OutcomeMap
from r2bo._engine.posterior import Sampler
from r2bo._support.autograd import needs_gradient, with_gradients

Array = np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class State:
    """The posterior and the envelope, given the baseline and the pending points.

    Attributes:
        baseline: The envelope without the pending points.
        empty: The envelope of no points, if the posterior cannot hold the fixed samples still.
        log: Whether values are smoothed logs.
        ranges: The baseline's `D` ranges.
        front: The baseline's points whose means are not dominated.
        pending: The `p x D` pending points.
        idle: Those of them that improve on the baseline in no sample.
    """

    IN_USER_PRECISION = ("pending",)

    posterior: Sampler
    outcomes: OutcomeMap
    envelope: Envelope
    baseline: Envelope
    empty: Envelope | None
    log: bool
    ranges: Tensor
    front: Tensor
    pending: Tensor
    idle: Tensor

    def with_pending(self, X: Tensor) -> Self:
        """Return the state with `p x D` more pending points."""
        posterior, samples = self.posterior.conditioned(X)
        values, idle = self.outcomes(samples, X), self.idle
        Y, feasible = self.outcomes.objectives(values), self.outcomes.feasible(values)
        if self.log and Y.shape[1] == len(X):
            weights = None if feasible is None else feasible.double().unsqueeze(-1)
            idle = torch.cat([idle, X[self.baseline(Y.unsqueeze(2), weights) == 0]])
        envelope, pending = self.envelope.raised(Y, feasible), torch.cat([self.pending, X])
        return dataclasses.replace(
            self, posterior=posterior, envelope=envelope, pending=pending, idle=idle
        )

    @functools.cached_property
    def is_direct(self) -> bool:
        """Whether a call runs from one compiled function to the next, and bounds its own memory."""
        plain = self.outcomes.plain.is_identity or self.outcomes.plain.affine is not None
        return plain and self.envelope.fused and self.posterior.plain.is_fused

    def entries(self, q: int) -> int:
        """Return the size of the largest intermediate for one batch of q points."""
        return q if self.is_direct else self.posterior.entries(q)

    def improvement(self, X: Tensor) -> Tensor:
        """Return the `b` values of `b x q x D` points, or their logs.

        This is the paper's approximate EUI: the mean over samples f_h of
        U_J(f_h(fixed and X)) - U_J(f_h(fixed)).
        """
        if self.is_direct:
            points, differentiate = X.detach().double().numpy(), needs_gradient(X)
            values, slopes = map(torch.from_numpy, self.on_arrays(points, differentiate))
            return with_gradients(values, [X], [slopes]) if differentiate else values
        if self.envelope.fused and self.empty is None:
            value, stuck = self._fused_value(X)
        else:
            value, stuck = self._torch_value(X)
        if len(self.idle):
            value = value + repulsion.from_points(X, self.idle, self.ranges)
        if self.log and X.shape[1] > 1 and (not X.is_cpu or stuck.any()):
            stuck = torch.as_tensor(stuck, device=X.device)
            value = value + stuck * repulsion.within_batch(X, self.ranges)
        return value

    def on_arrays(self, X: Array, differentiate: bool, samples: int = 0) -> tuple[Array, Array]:
        """As `improvement` for a state that `is_direct`, with the gradient if that is asked for.

        If a number of `samples` is given, only the first so many are used.
        """
        sampler = self.posterior.plain.sampler(X.shape[1])
        value, gradient, stuck = self._compiled.of_points(sampler, X, differentiate, samples)
        is_stuck = self.log and X.shape[1] > 1 and stuck.any()
        if len(self.idle) or is_stuck:
            from r2bo._engine.backends.numba.compiled_repulsion import repel

            own = (one.double().contiguous().numpy() for one in (self.idle, self.ranges))
            gradient = np.ascontiguousarray(gradient) if differentiate else np.zeros(X.shape)
            repel(
                np.ascontiguousarray(X),
                *own,
                1.0 * stuck if is_stuck else 0 * value,
                value,
                gradient,
            )
        return value, gradient

    @functools.cached_property
    def _compiled(self) -> FusedValue:
        outcomes, arguments = self.outcomes.plain, None
        if outcomes.affine is not None or outcomes.constraints:
            K = len(self.envelope.draw.scale) + len(outcomes.eta)
            affine = np.eye(K + 1, K) if outcomes.affine is None else outcomes.affine.numpy()
            fat = np.array(outcomes.fat, dtype=float)
            arguments = np.ascontiguousarray(affine), outcomes.eta.numpy(), fat
        sums, log_unit = self.envelope.sums(self.log), self.envelope.draw.log_unit
        return FusedValue(self.envelope.fused_backend, sums, arguments, log_unit)

    def _fused_value(self, X: Tensor) -> tuple[Tensor, Any]:
        """Return the values, and which batches improve in no sample."""
        source = self.posterior.sample(X)
        source = self.outcomes(source, X) if self.outcomes.plain.affine is None else source
        differentiate = needs_gradient(source)
        value, gradient, stuck = self._compiled.of_samples(
            source.detach().double().numpy(), differentiate
        )
        if not differentiate:
            return torch.from_numpy(value), stuck
        return with_gradients(
            torch.from_numpy(value), [source], [torch.from_numpy(gradient)]
        ), stuck

    def _torch_value(self, X: Tensor) -> tuple[Tensor, Any]:
        q, sums = X.shape[1], self.envelope.sums(self.log)
        # A difference of two utilities needs all digits.
        sums = sums._replace(single=self.pending.dtype == torch.float and self.empty is None)
        values = self.values(X, jointly=self.empty is not None)
        Y, weights = self.outcomes.objectives(values), self.outcomes.log_weights(values)
        top = Y.new_zeros(len(X))
        if weights is not None:
            if self.log and self.empty is None:  # taken out, so that no weight underflows
                top = weights.detach().amax((0, 2))
            weights = (weights - top[:, None]).exp()
        if self.empty is None:
            value = self.envelope(Y, weights, sums)
        else:  # no cached envelope holds for these samples, so subtract two utilities
            old, new = (
                (Y[:, :, part], None if weights is None else weights[:, :, part])
                for part in (slice(-q), slice(-q, None))
            )
            value = (self.empty(Y, weights) - self.empty(*old)).clamp_min(0)
            value = value + self.envelope(*new, sums._replace(samples=0)) if self.log else value
        stuck = (value <= q * sums.height) | (top < math.log(0.5))
        log_unit = self.envelope.draw.log_unit
        return value.log() + (top + log_unit) if self.log else value * math.exp(log_unit), stuck

    def values(self, X: Tensor, jointly: bool = False) -> Tensor:
        """Return `H x b x q x (M + C)` objectives and constraints, or the fixed ones too."""
        if not jointly:
            return self.outcomes(self.posterior.sample(X), X)
        joined = torch.cat([self.posterior.plain.X.to(X).expand(len(X), -1, -1), X], 1)
        return self.outcomes(self.posterior.plain.sample_jointly(X), joined)
