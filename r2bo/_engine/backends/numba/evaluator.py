"""The value and its gradient from one compiled function to the next.

At the optimizer's sizes, torch's dispatch and autograd would cost more than the arithmetic.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from r2bo._engine.backends.numba.gains import NumbaGains
from r2bo._engine.backends.torch.evaluator import TorchEvaluator
from r2bo._engine.envelope import Sums
from r2bo._engine.state import State
from r2bo._support.autograd import needs_gradient, with_gradients
from r2bo._support.threads import in_parallel

Array = np.ndarray
_PIECE = 2**16  # samples in one piece of a large call: they stay in cache, and repay a thread


class _Results(NamedTuple):
    """The values of `b` batches, their gradient, and which of them improve in no sample."""

    value: Array
    gradient: Array
    is_stuck: Array


class _OutcomeArrays(NamedTuple):
    """An affine objective and its constraints, as `compiled_outcomes` takes them."""

    affine: Array
    eta: Array
    fat: Array


class _FromSamples(NamedTuple):
    """Maps samples to `_Results`. Without `outcomes`, the samples are the objectives."""

    gains: NumbaGains
    sums: Sums
    outcomes: _OutcomeArrays | None
    log: bool
    log_unit: float

    @classmethod
    def of(cls, state: State) -> Self:
        """Outcomes that are not affine are applied in torch first, and need only their sigmoids."""
        envelope = state.envelope
        assert isinstance(envelope.gains, NumbaGains)
        outcomes = state.outcomes.plain
        arrays = None
        if outcomes.affine is not None or outcomes.constraints:
            K = len(envelope.draw.scale) + len(outcomes.eta)
            affine = np.eye(K + 1, K) if outcomes.affine is None else outcomes.affine.numpy()
            fat = np.array(outcomes.fat, dtype=float)
            arrays = _OutcomeArrays(np.ascontiguousarray(affine), outcomes.eta.numpy(), fat)
        return cls(
            gains=envelope.gains,
            sums=envelope.sums(state.log),
            outcomes=arrays,
            log=state.log,
            log_unit=envelope.draw.log_unit,
        )

    def __call__(self, samples: Array, differentiate: bool) -> _Results:
        log_factor: Array | float = 0.0
        if self.outcomes is None:
            gain, gradient, _ = self.gains.on_arrays(samples, None, self.sums, differentiate)
        else:
            gain, gradient, log_factor = self._through(self.outcomes, samples, differentiate)
        is_stuck = self.sums.is_stuck(gain, log_factor, q=samples.shape[2])
        if not self.log:
            unit = math.exp(self.log_unit)
            return _Results(gain * unit, gradient * unit, is_stuck)
        if differentiate:
            gradient /= gain[:, None, None]
        return _Results(np.log(gain) + (log_factor + self.log_unit), gradient, is_stuck)

    def _through(
        self, outcomes: _OutcomeArrays, samples: Array, differentiate: bool
    ) -> tuple[Array, Array, Array]:
        """Return the gains, their gradient, and the log of a factor taken out of the weights."""
        from r2bo._engine.backends.numba.compiled_outcomes import backward, forward

        affine, eta, fat = outcomes
        Y, shares, slopes, log_factor = forward(
            np.ascontiguousarray(samples), affine, eta, fat, self.log
        )
        weights = shares if len(eta) else None
        gain, gradient, grad_weights = self.gains.on_arrays(Y, weights, self.sums, differentiate)
        if differentiate:
            gradient = backward(gradient, grad_weights, shares, slopes, affine, eta)
        return gain, gradient, log_factor


@dataclasses.dataclass(frozen=True, eq=False)
class MixedEvaluator(TorchEvaluator):
    """The envelope is compiled, but the samples or the outcomes pass through torch."""

    @functools.cached_property
    def _from_samples(self) -> _FromSamples:
        return _FromSamples.of(self.state)

    def _value(self, X: Tensor, samples: slice) -> tuple[Tensor, Tensor]:
        source = self.state.posterior.sample(X)[samples]
        if self.state.outcomes.plain.affine is None:
            source = self.state.outcomes(source, X)
        differentiate = needs_gradient(source)
        results = self._from_samples(source.detach().double().numpy(), differentiate)
        value = torch.from_numpy(results.value)
        if differentiate:
            value = with_gradients(value, [source], [torch.from_numpy(results.gradient)])
        return value, torch.from_numpy(results.is_stuck)


class DirectEvaluator:
    """All steps are compiled. It splits a large call itself, and so bounds its own memory."""

    is_direct = True
    samples_cheaply = True

    def __init__(self, state: State) -> None:
        self._posterior = state.posterior.plain
        self._from_samples = _FromSamples.of(state)
        idle = state.idle if state.log else state.idle[:0]
        self._idle = idle.double().contiguous().numpy()
        self._ranges = state.ranges.double().contiguous().numpy()

    def entries(self, q: int) -> int:
        return q

    def __call__(self, X: Tensor, samples: int = 0) -> Tensor:
        differentiate = needs_gradient(X)
        few = 0 if differentiate else samples
        value, gradient = self.on_arrays(X.detach().double().numpy(), differentiate, few)
        if not differentiate:
            return torch.from_numpy(value)
        return with_gradients(torch.from_numpy(value), [X], [torch.from_numpy(gradient)])

    def on_arrays(self, X: Array, differentiate: bool, samples: int = 0) -> tuple[Array, Array]:
        value, gradient, is_stuck = self._in_pieces(X, differentiate, samples)
        repels_within = self._from_samples.log and X.shape[1] > 1 and is_stuck.any()
        if len(self._idle) or repels_within:
            from r2bo._engine.backends.numba.compiled_repulsion import repel

            gradient = np.ascontiguousarray(gradient) if differentiate else np.zeros(X.shape)
            stuck = is_stuck.astype(float) if repels_within else np.zeros(len(X))
            repel(np.ascontiguousarray(X), self._idle, self._ranges, stuck, value, gradient)
        return value, gradient

    def _in_pieces(self, X: Array, differentiate: bool, count: int) -> _Results:
        sampler: Any = self._posterior.sample_functions(X.shape[1])[0]

        def evaluate(points: Array) -> _Results:
            samples, pull_back = sampler.on_arrays(points, differentiate, count)
            value, gradient, is_stuck = self._from_samples(samples, differentiate)
            return _Results(value, pull_back(gradient) if differentiate else value, is_stuck)

        work = X.shape[1] * sampler.work
        if differentiate:
            work *= 3
        if count:
            work //= 4
        num_pieces = min(len(X), len(X) * work // _PIECE)
        if num_pieces <= 1:
            return evaluate(X)
        pieces = in_parallel(evaluate, np.array_split(X, num_pieces))
        return _Results(*(np.concatenate(parts) for parts in zip(*pieces, strict=True)))
