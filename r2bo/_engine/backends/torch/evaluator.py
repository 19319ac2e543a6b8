"""The value of a batch in torch: sample, map to objectives, and compare with the envelope."""

import dataclasses
import math

import torch
from torch import Tensor

from r2bo._engine.backends.torch import repulsion
from r2bo._engine.envelope import Sums
from r2bo._engine.state import State


@dataclasses.dataclass(frozen=True, eq=False)
class TorchEvaluator:
    """An `Evaluator` of any state."""

    state: State
    samples_cheaply: bool = False

    @property
    def is_direct(self) -> bool:
        return False

    def entries(self, q: int) -> int:
        return self.state.posterior.entries(q)

    def __call__(self, X: Tensor, samples: int = 0) -> Tensor:
        state = self.state
        value, is_stuck = self._value(X, slice(samples or None))
        if state.log and len(state.idle):
            value = value + repulsion.from_points(X, state.idle, state.ranges)
        # Elsewhere than on the CPU, asking whether any is stuck would wait for the device.
        if state.log and X.shape[1] > 1 and (not X.is_cpu or is_stuck.any()):
            value = value + is_stuck * repulsion.within_batch(X, state.ranges)
        return value

    def _value(self, X: Tensor, samples: slice) -> tuple[Tensor, Tensor]:
        """Return the values before any repulsion, and which batches improve in no sample."""
        state = self.state
        sums = state.envelope.sums(state.log)
        if state.empty is None:
            gain, log_factor = self._gain_over_envelope(X, samples, sums)
        else:
            gain = self._difference_of_utilities(X, sums)
            log_factor = torch.zeros_like(gain)
        is_stuck = sums.is_stuck(gain, log_factor, q=X.shape[1])
        log_unit = state.envelope.draw.log_unit
        if state.log:
            return gain.log() + (log_factor + log_unit), is_stuck
        return gain * math.exp(log_unit), is_stuck

    def _gain_over_envelope(self, X: Tensor, samples: slice, sums: Sums) -> tuple[Tensor, Tensor]:
        """Also return the log of a factor that is taken out, so that no weight underflows."""
        state = self.state
        values = state.outcomes(state.posterior.sample(X)[samples], X)
        Y = state.outcomes.objectives(values)
        log_weights = state.outcomes.log_weights(values)
        log_factor = Y.new_zeros(len(X))
        weights = None
        if log_weights is not None:
            if state.log:
                log_factor = log_weights.detach().amax((0, 2))
            weights = (log_weights - log_factor[:, None]).exp()
        sums = sums._replace(samples=len(Y), single=state.pending.dtype == torch.float)
        return state.envelope(Y, weights, sums), log_factor

    def _difference_of_utilities(self, X: Tensor, sums: Sums) -> Tensor:
        """Sample the fixed points again, for a posterior whose samples there do not stay still."""
        state = self.state
        assert state.empty is not None
        values = state.joint_values(X)
        Y = state.outcomes.objectives(values)
        log_weights = state.outcomes.log_weights(values)

        def some(points: slice) -> tuple[Tensor, Tensor | None]:
            weights = None if log_weights is None else log_weights[:, :, points].exp()
            return Y[:, :, points], weights

        q = X.shape[1]
        after = state.empty(*some(slice(None)))
        before = state.empty(*some(slice(-q))) if Y.shape[2] > q else 0.0
        gain = (after - before).clamp_min(0)
        if not state.log:
            return gain
        tail = state.envelope(*some(slice(-q, None)), sums._replace(samples=0))
        return gain + tail
