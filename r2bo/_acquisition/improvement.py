"""Expected utility improvement (EUI)."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from botorch.acquisition import AcquisitionFunction, MCAcquisitionFunction
from botorch.acquisition.multi_objective import (
    IdentityMCMultiOutputObjective,
    MultiObjectiveMCAcquisitionFunction,
)
from botorch.acquisition.objective import MCAcquisitionObjective
from botorch.models.model import Model
from botorch.sampling import MCSampler
from botorch.utils.safe_math import log_fatmoid
from torch import Tensor
from torch.nn.functional import logsigmoid

from r2bo import _checks
from r2bo._acquisition import arguments, pruning
from r2bo._acquisition.direct import Direct
from r2bo._acquisition.repulsion import log_repulsion
from r2bo._kernels.envelope import Envelope
from r2bo._modules import replace
from r2bo._posterior import GeneralPosterior, Posterior, TunedPosterior, read_model
from r2bo._random import child_seed, resolve_seed
from r2bo._threads import one_torch_thread
from r2bo._utilities.base import R2Utility, is_monotone, spans

_FEW_POINTS = 256  # up to here, the function is built on one thread
_CHUNK = 2**21  # entries of the largest intermediate


class qExpectedUtilityImprovement(MCAcquisitionFunction, MultiObjectiveMCAcquisitionFunction):
    """The expected gain in an R2 utility from adding q points to the baseline.

    EUI(X) = E[U(f(baseline + pending + X)) - U(f(baseline + pending))], over joint samples of f, so
    noisy observations are handled. The log form is easier to optimize.

    Args:
        model: A fitted BoTorch model. It is read now, so build a new function after refitting.
        X_baseline: `n x D` points that have been evaluated.
        utility: What to improve. The default is the hypervolume.
        ref_point: Short for `utility=HypervolumeUtility(ref_point)`.
        sampler: Gives the number H of posterior samples (128), their seed, and Sobol or IID draws.
        objective: Maps the model's outputs to the M objectives.
        constraints: Callables from `... x outputs` samples to `...`, negative where feasible.
        eta: The temperature of the constraints' sigmoids, or one for each.
        X_pending: `p x D` points whose results are awaited.
        prune_baseline: On the general path, leave out points that are dominated in all samples.
        cache_root: `False` takes the general path for any model.
        seed: Fixes all draws. The default takes one from torch's global generator.
        shared_parameters: Use the same J parameters in every posterior sample, as the paper does.
        fused: Use the compiled CPU kernels where they apply. `False` is the torch form.
        **keywords: The other keywords of qLogNEHVI and qLogNParEGO: see docs/migration.md.

    Attributes:
        utility: The utility, with all inferred parts set.
        path: `"tuned"` if the posterior is cached, or `"general"` if `model.posterior` is called.
    """

    _default_sample_shape = torch.Size([arguments.NUM_SAMPLES])
    _log: ClassVar[bool] = False
    _is_adjusted = False
    X_baseline: Tensor
    eta: Tensor
    _pending: Tensor | None
    _idle: Tensor

    def __init__(
        self,
        model: Model,
        X_baseline: Tensor,
        utility: R2Utility | None = None,
        *,
        ref_point: _checks.ArrayLike | None = None,
        sampler: MCSampler | None = None,
        objective: MCAcquisitionObjective | None = None,
        constraints: list[Callable[[Tensor], Tensor]] | None = None,
        eta: Tensor | float = 1e-3,
        X_pending: Tensor | None = None,
        prune_baseline: bool = True,
        cache_root: bool | None = None,
        seed: int | None = None,
        shared_parameters: bool = False,
        fused: bool = True,
        **keywords: Any,
    ) -> None:
        arguments.check_keywords(type(self).__name__, keywords)
        if not isinstance(model, Model):
            raise TypeError(f"model must be a BoTorch model, got {type(model).__name__}")
        if not isinstance(objective, MCAcquisitionObjective | None):
            raise TypeError(
                f"objective must be a BoTorch MCMultiOutputObjective or None, got {objective!r}"
            )
        # The two Monte Carlo bases each refuse the other's objectives, so neither is initialized.
        AcquisitionFunction.__init__(self, model)
        utility = arguments.read_utility(utility, ref_point, keywords.get("scalarization_weights"))
        X = arguments.read_points("X_baseline", X_baseline, model)
        self.sampler, self.posterior_transform = sampler, None
        self.objective = IdentityMCMultiOutputObjective() if objective is None else objective
        self._is_identity = objective is None
        self.constraints, eta = arguments.read_constraints(constraints, eta, X)
        self._fat = keywords.get("fat", self._log)
        self._incremental = all(
            keywords.get(k, True) for k in ("cache_pending", "incremental", "incremental_nehvi")
        )
        for name, value in (("X_baseline", X), ("eta", eta), ("_pending", None), ("_idle", X[:0])):
            self.register_buffer(name, value)
        seed = resolve_seed(seed)
        normals = arguments.read_normals(sampler, model, seed, X)
        if self._is_identity:
            arguments.check_sizes(utility, normals.num_samples, X.new_empty(model.num_outputs))

        with torch.no_grad(), one_torch_thread(X.is_cpu and len(X) <= _FEW_POINTS):
            groups = None if cache_root is False else read_model(model, X)
            self.path = "general" if groups is None else "tuned"
            self._prior: Posterior = (
                GeneralPosterior(model, normals, X)
                if groups is None
                else TunedPosterior(groups, normals, fused)
            )
            posterior, Y, feasible = self._fix(self._prior, X)
            _checks.finite("the objective's samples at X_baseline", Y)
            arguments.check_sizes(utility, normals.num_samples, Y[0, 0].to(X))
            mean = Y.mean(0)
            span = spans(mean, 2 * Y.std(0, correction=0).amax(0))
            self.utility = utility._resolved(mean, span, child_seed(seed, 1))
            scalarization = self.utility._for_doubles(
                mean.to(X), 1 if shared_parameters else len(Y)
            )
            if prune_baseline and groups is None and is_monotone(scalarization):
                posterior, Y, feasible = self._fix(self._prior, self._pruned(X))
            extremes = torch.stack([mean.amin(0) - 0.1 * span, mean.amin(0) + span])
            empty = Envelope(scalarization, *self.utility._frame(Y), len(Y), extremes, fused)
            self._empty = None if posterior.is_cached else empty.raised(Y[:, :0])
            self._log_unit = self.utility._log_unit()
            self._base_posterior, self._base_envelope = posterior, empty.raised(Y, feasible)
        self.set_X_pending(X_pending)

    def _objectives(self, samples: Tensor, X: Tensor) -> Tensor:
        if self._is_identity:
            return samples
        Y = self.objective(samples.to(X.dtype), X=X).double()
        return Y if self.objective._is_mo else Y.unsqueeze(-1)

    def _violations(self, samples: Tensor, Y: Tensor, X: Tensor) -> Tensor:
        """Return the constraints' values, stacked in a new first dimension."""
        values = [constraint(samples.to(X.dtype)) for constraint in self.constraints or []]
        for value in values:
            if value.shape != Y.shape[:-1]:
                raise ValueError(
                    f"constraints must each give one value per point, shape {tuple(Y.shape[:-1])}, "
                    f"got {tuple(value.shape)}"
                )
        return torch.stack(values).double()

    def _fix(self, posterior: Posterior, X: Tensor) -> tuple[Posterior, Tensor, Tensor | None]:
        """Condition on `p x D` points. Also return their `H x p x M` objectives and feasibility."""
        posterior, samples = posterior.conditioned(X)
        Y = self._objectives(samples, X)
        feasible = (self._violations(samples, Y, X) <= 0).all(0) if self.constraints else None
        return posterior, Y, feasible

    def _pruned(self, X: Tensor) -> Tensor:
        normals = pruning.more_normals(self._prior.normals, X)
        _, Y, feasible = self._fix(replace(self._prior, normals=normals), X)
        return X[pruning.contenders(Y, feasible)] if Y.shape[1] == len(X) else X

    @property
    def X_pending(self) -> Tensor | None:
        return self._pending

    @X_pending.setter
    def X_pending(self, X_pending: Tensor | None) -> None:
        self.set_X_pending(X_pending)

    @torch.no_grad()
    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Replace the `p x D` pending points. If they extend the old, only the new cost time."""
        X = self.X_baseline
        posterior, envelope, idle = self._base_posterior, self._base_envelope, X[:0]
        if X_pending is not None:
            new = X_pending = arguments.read_points("X_pending", X_pending, self.model, X)
            _checks.limit("baseline and pending points", len(X) + len(new), _checks.MAX_POINTS)
            old = self._pending
            if old is not None and torch.equal(new[: len(old)], old):
                posterior, envelope, idle = self._posterior, self._envelope, self._idle
                new = new[len(old) :]
            if len(new):
                posterior, Y, feasible = self._fix(posterior, new)
                envelope = envelope.raised(Y, feasible)
                if self._log and Y.shape[1] == len(new):
                    weights = None if feasible is None else feasible.double().unsqueeze(-1)
                    idle = torch.cat([idle, new[self._base_envelope(Y.unsqueeze(2), weights) == 0]])
        self._posterior: Posterior = posterior
        self._envelope: Envelope = envelope
        self._pending, self._idle = X_pending, idle
        self._pending_gain = 0.0 if self._incremental else envelope.gain_over(self._base_envelope)
        self._direct = None
        plain = self._is_identity and not self.constraints and self._incremental and not len(idle)
        if plain and isinstance(posterior, TunedPosterior) and posterior.fused and envelope.fused:
            sums = envelope.sums(True, self._log)
            self._direct = Direct(posterior.arrays(), envelope.arrays(), sums, self._log_unit)

    def forward(self, X: Tensor) -> Tensor:
        """Map `... x q x D` batches of points to their `...` values."""
        D = self.X_baseline.shape[-1]
        if not isinstance(X, Tensor) or X.ndim < 2 or X.shape[-1] != D or X.shape[-2] == 0:
            got = tuple(X.shape) if isinstance(X, Tensor) else type(X).__name__
            raise ValueError(f"X must be a tensor of shape ... x q x {D}, got {got}")
        q, normals = X.shape[-2], self._posterior.normals
        _checks.limit("the batch size q of X", q, _checks.MAX_BATCH)
        # Elsewhere than on the CPU, this check would wait for the device.
        if X.is_cpu and not math.isfinite(X.detach().sum()):
            _checks.finite("X", X)
        if not X.is_floating_point():
            X = X.to(self.X_baseline.dtype)
        flat = X if X.ndim == 3 else X.reshape(-1, q, D)
        entries = max(self._posterior.entries(q), q * normals.num_samples * normals.outputs)
        size = max(1, _CHUNK // entries)
        if len(flat) == 0:
            values = flat.sum((1, 2))
        elif len(flat) <= size:
            values = self._evaluate(flat)
        else:
            values = torch.cat([self._evaluate(part) for part in flat.split(size)])
        return (values.view(X.shape[:-2]) if X.ndim > 3 else values).to(X.dtype)

    def _evaluate(self, X: Tensor) -> Tensor:
        if self._direct is not None and X.shape[1] == 1 and X.is_cpu and not self._is_adjusted:
            return self._direct.tensor(X)
        if self.path == "general":
            X = X.to(self.X_baseline.dtype)
        value, log_weights = self._improvement(X)
        if len(self._idle):
            value = value + log_repulsion(X, self._idle, self.X_baseline)
        extra = self._bonus(X, log_weights)
        if self._pending_gain > 0:
            extra = value.new_full((), self._pending_gain) + (0 if extra is None else extra)
        if not self._log:
            return (value if extra is None else value + extra) * math.exp(self._log_unit)
        if extra is not None:
            value = torch.logaddexp(value, extra.clamp_min(1e-300).log())
        return value + self._log_unit if self._log_unit else value

    def _bonus(self, X: Tensor, log_weights: Tensor | None) -> Tensor | None:
        """Return what a subclass adds to the improvement."""
        return None

    def _improvement(self, X: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the improvement or its log, and the `H x b x q` log feasibility weights."""
        posterior, q = self._posterior, X.shape[1]
        if self._empty is None:
            samples = posterior.sample(X)
        else:
            assert isinstance(posterior, GeneralPosterior)
            samples, X = posterior.sample_jointly(X), posterior.joined(X)
        Y = self._objectives(samples, X)
        log_weights = weights = top = None
        if self.constraints:
            margins = -self._violations(samples, Y, X) / self.eta.view(-1, 1, 1, 1)
            log_weights = (log_fatmoid(margins) if self._fat else logsigmoid(margins)).sum(0)
            # A common factor is taken out, so that no weight underflows.
            if self._log and self._empty is None:
                top = log_weights.detach().amax((0, 2))
            weights = (log_weights if top is None else log_weights - top[:, None]).exp()
        if self._empty is None:
            value = self._envelope(Y, weights, smooth=self._log)
        else:  # no cached envelope holds for these samples, so subtract two utilities
            old, new = (
                (Y[:, :, part], None if weights is None else weights[:, :, part])
                for part in (slice(-q), slice(-q, None))
            )
            value = (self._empty(Y, weights) - self._empty(*old)).clamp_min(0)
            value = value + self._envelope(*new, gain=False, smooth=True) if self._log else value
            log_weights = None if log_weights is None else log_weights[:, :, -q:]
        if self._log:
            value = value.log() if top is None else value.log() + top
        return value, log_weights


class qLogExpectedUtilityImprovement(qExpectedUtilityImprovement):
    """The log of `qExpectedUtilityImprovement`, with the same arguments. Recommended.

    Where no sample improves, a fat tail keeps it finite and sloped toward the front.
    """

    _log = True
