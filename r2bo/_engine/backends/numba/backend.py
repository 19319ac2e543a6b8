"""The Numba back end, as one object. This is where it is decided what the compiled code takes."""

import itertools
import math

from torch import Tensor

from r2bo._engine.backends.interface import ArraySampleFunction, Evaluator, Gains, SampleFunction
from r2bo._engine.backends.numba.evaluator import DirectEvaluator, MixedEvaluator
from r2bo._engine.backends.numba.features import FeatureSampler, has_stationary_features
from r2bo._engine.backends.numba.gains import NumbaGains
from r2bo._engine.backends.numba.risk import NumbaRiskDraw
from r2bo._engine.backends.numba.sampler import NumbaSampler
from r2bo._engine.backends.torch.backend import TorchBackend
from r2bo._engine.backends.torch.evaluator import TorchEvaluator
from r2bo._engine.envelope import RiskDraw
from r2bo._engine.posterior import Known, Part, Posterior, StationaryPrior
from r2bo._engine.state import State
from r2bo._utilities.draw import Draw, Scorer


class NumbaBackend(TorchBackend):
    """Takes stationary GPs and the built-in forms, on the CPU. All else runs in torch."""

    def sample_functions(self, posterior: Posterior, q: int) -> list[SampleFunction]:
        """Neighbouring parts that the compiled sampler takes share one function."""
        in_torch = super().sample_functions(posterior, q)
        is_compiled = _compiled_parts(posterior)
        functions: list[SampleFunction] = []
        for compiled, run in itertools.groupby(range(len(in_torch)), is_compiled.__getitem__):
            indices = list(run)
            if compiled:
                functions.append(_sampler(posterior, indices, q))
            else:
                functions.extend(_of_features(posterior, k, q) or in_torch[k] for k in indices)
        return functions

    def array_sample_function(self, posterior: Posterior, q: int) -> ArraySampleFunction:
        if not all(_compiled_parts(posterior)):
            return super().array_sample_function(posterior, q)
        return _sampler(posterior, list(range(len(posterior.parts))), q).on_arrays

    def gains(self, draw: Scorer, levels: Tensor, extremes: Tensor) -> Gains:
        has_form = draw.form is not None and draw.form.p != math.inf
        if levels.is_cpu and has_form and isinstance(draw, Draw):
            return NumbaGains(draw, levels, extremes)
        return super().gains(draw, levels, extremes)

    def risk_draw(self, draw: RiskDraw) -> RiskDraw:
        form = draw.inner.form
        leaves_some_out = draw.risk.worst < draw.risk.n_w
        if form is not None and form.is_minimum and leaves_some_out and not draw.is_weighted:
            return NumbaRiskDraw(**vars(draw))
        return draw

    def evaluator(self, state: State) -> Evaluator:
        if not state.pending.is_cpu:
            return super().evaluator(state)
        is_all_compiled = all(_compiled_parts(state.posterior.plain))
        if not isinstance(state.envelope.gains, NumbaGains) or state.empty is not None:
            return TorchEvaluator(state, samples_cheaply=is_all_compiled)
        if is_all_compiled and state.outcomes.plain.is_affine:
            return DirectEvaluator(state)
        return MixedEvaluator(state, samples_cheaply=is_all_compiled)


def _compiled_parts(posterior: Posterior) -> list[bool]:
    """Return which parts the compiled sampler takes."""
    return [posterior.X.is_cpu and _is_compiled(part) for part in posterior.parts]


def _is_compiled(part: Part) -> bool:
    gp = part.as_gp()
    if gp is None:
        return isinstance(part, Known)
    return isinstance(gp.prior, StationaryPrior) and not gp.untransform_reads_points


def _of_features(posterior: Posterior, index: int, q: int) -> SampleFunction | None:
    gp = posterior.parts[index].as_gp()
    if gp is None or not posterior.X.is_cpu or not has_stationary_features(gp):
        return None
    return FeatureSampler(gp, posterior.draws[index], q)


def _sampler(posterior: Posterior, indices: list[int], q: int) -> NumbaSampler:
    parts = [posterior.parts[index] for index in indices]
    draws = posterior.draws
    normals = [draws[index].take(q, posterior.parts[index].outputs) for index in indices]
    return NumbaSampler(parts, normals)
