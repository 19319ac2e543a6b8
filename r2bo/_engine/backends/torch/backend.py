"""The torch back end, as one object."""

import functools

from torch import Tensor

from r2bo._engine.backends.interface import ArraySampleFunction, Evaluator, Gains, SampleFunction
from r2bo._engine.backends.torch.evaluator import TorchEvaluator
from r2bo._engine.backends.torch.gains import TorchGains
from r2bo._engine.envelope import RiskDraw
from r2bo._engine.posterior import Posterior
from r2bo._engine.state import State
from r2bo._support.autograd import on_arrays
from r2bo._utilities.draw import Scorer


class TorchBackend:
    """A `Backend`. A subclass overrides what it does faster, and passes the rest on to this."""

    def sample_functions(self, posterior: Posterior, q: int) -> list[SampleFunction]:
        pairs = zip(posterior.parts, posterior.draws, strict=True)
        return [functools.partial(part.sample, draws=draws) for part, draws in pairs]

    def array_sample_function(self, posterior: Posterior, q: int) -> ArraySampleFunction:
        return functools.partial(on_arrays, posterior.sample, device=posterior.X.device)

    def gains(self, draw: Scorer, levels: Tensor, extremes: Tensor) -> Gains:
        return TorchGains(draw, levels)

    def risk_draw(self, draw: RiskDraw) -> RiskDraw:
        return draw

    def evaluator(self, state: State) -> Evaluator:
        posterior = state.posterior.plain
        # Away from the CPU each search costs many launches, so one should give several picks.
        is_cheap = not posterior.X.is_cpu and posterior.general_reason is None
        return TorchEvaluator(state, samples_cheaply=is_cheap)
