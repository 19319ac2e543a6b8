"""The knowledge gradient of an R2 utility, for decoupled objectives, costs and fidelities."""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import MCAcquisitionObjective
from botorch.models.model import Model
from botorch.sampling import MCSampler
from torch import Tensor

from r2bo._engine import arguments
from r2bo._engine.backends.choice import choose_backend
from r2bo._engine.building import resolve_utility
from r2bo._engine.constraints import read_constraints
from r2bo._engine.lookahead import Lookahead
from r2bo._engine.outcomes import Outcomes
from r2bo._engine.posterior import (
    Normals,
    Posterior,
    PosteriorMean,
    Update,
    count_members,
    independent_parts,
)
from r2bo._search.front import FrontRequest, front_in_box
from r2bo._support import checks
from r2bo._support.autograd import needs_gradient, with_gradients
from r2bo._support.checks import ArrayLike
from r2bo._support.modules import moved
from r2bo._support.seeds import child_seed, resolve_seed
from r2bo._support.threads import one_torch_thread
from r2bo._utilities.base import R2Utility, warn_of_lost_gradients

_FRONT_SIZE = 24  # the final choices that are built from bounds
_MAX_CHOICES = 2_000


class qUtilityKnowledgeGradient(AcquisitionFunction):
    r"""What measuring some outputs at X is expected to teach, per unit of cost.

    $$\mathrm{KG}(X) = \frac{\mathbb{E} \, U(\mu_{\text{new}}(C)) - U(\mu(C))}{\text{cost}(X)}$$

    Here $C$ holds the designs from which one will finally choose, and $\mu$ is the posterior mean
    before and after the measurement. An exact GP's mean moves by a known vector times a normal
    draw. So there are no fantasy models, and the search is over X alone. The value has first
    derivatives in the points, and no others.

    Args:
        model: Exact GPs, alone or in a list with deterministic models.
        utility: What to improve, with its points in the units of the objectives. The default is the
            hypervolume.
        ref_point: The `M` worst values of interest, after `objective` is applied. A result below it
            in any objective adds nothing. If it is omitted, it is inferred from the final choices,
            and so is any NaN entry. It is short for `utility=HypervolumeUtility(ref_point)`.
        bounds: `2 x D` lower and upper inputs. The final choices are then up to 24 points of the
            predicted front, and X itself. Give either this or `choices`.
        choices: Exactly these `K x D` final choices.
        outputs: The indices of the model's outputs that are measured. The default is all.
        cost: Of one measurement: a positive number, or a callable from `... x q x D` points to
            their `... x q` costs. A batch costs their sum.
        target_fidelities: For each column that is a fidelity, its value in the final choices that
            are built from `bounds`. `choices` are taken as they are.
        X_pending: `p x D` points at which the same outputs are being measured.
        seed: Fixes all random draws. By default one is drawn from torch's global generator.
        objective: A BoTorch objective that maps `... x outputs` posterior means to the `... x M`
            objectives, which are maximized. By default every output is an objective.
        constraints: Callables from `... x outputs` posterior means to `...` values, which are
            negative where a point is feasible. A model with constraint outputs also needs an
            `objective`.
        eta: The temperature of the sigmoid that stands for each constraint, in that constraint's
            units. It is one number, or a tensor with one for each.
        sampler: A BoTorch sampler. r2bo takes from it the number H of imagined measurements, their
            seed, and whether they are Sobol or independent draws. The default is 128 Sobol samples.
        log: Return the log of the value, which L-BFGS follows where the value itself is tiny.
        fat: Whether a constraint's sigmoid has a fat tail, or a list with that for each. `None`
            says that the constraint gives the probability of being feasible, as in BoTorch.

    Attributes:
        utility: The utility, with all inferred parts set.
        choices: The fixed final choices.

    Raises:
        ValueError: If the model is not made of exact GPs, or not exactly one of `bounds` and
            `choices` is given.

    Examples:
        >>> import r2bo
        >>> X = torch.linspace(0, 1, 5, dtype=torch.double)[:, None]
        >>> model = r2bo.fit_model(X, torch.cat([X, 1 - X**2], -1), bounds=[[0], [1]])
        >>> acqf = r2bo.qUtilityKnowledgeGradient(model, bounds=[[0], [1]], outputs=[1], cost=10)
        >>> acqf(torch.rand(7, 1, 1, dtype=torch.double)).shape
        torch.Size([7])
    """

    choices: Tensor

    @torch.inference_mode(False)  # autograd cannot use what was cached in that mode
    def __init__(
        self,
        model: Model,
        utility: R2Utility | None = None,
        *,
        ref_point: ArrayLike | None = None,
        bounds: ArrayLike | None = None,
        choices: ArrayLike | None = None,
        outputs: Sequence[int] | None = None,
        cost: float | Callable[[Tensor], Tensor] | None = None,
        target_fidelities: Mapping[int, float] | None = None,
        X_pending: Tensor | None = None,
        seed: int | None = None,
        objective: MCAcquisitionObjective | None = None,
        constraints: list[Callable[[Tensor], Tensor]] | None = None,
        eta: Tensor | float = 1e-3,
        sampler: MCSampler | None = None,
        log: bool = False,
        fat: bool | None | list[bool | None] = True,
    ) -> None:
        arguments.check_model(model, objective, constraints)
        super().__init__(model)
        if (bounds is None) == (choices is None):
            got = "neither" if bounds is None else "both"
            raise ValueError(f"exactly one of bounds and choices must be given, got {got}")
        if bounds is None:
            X = arguments.read_points("choices", choices, model)
        else:
            box = checks.box("bounds", bounds, "D", strict=False)
            X = arguments.read_points("bounds", box, model)
        checks.limit("the number of choices", len(X), _MAX_CHOICES)
        utility = arguments.read_utility(utility, ref_point)
        warn_of_lost_gradients(utility)
        seed = resolve_seed(seed)
        self._adds_X = bounds is not None
        self._log = checks.flag("log", log)
        self._fidelities = _read_fidelities(target_fidelities, X, self._adds_X)
        measured = _read_outputs(outputs, model, X)
        is_number = not (cost is None or callable(cost))
        self.cost = checks.number("cost", cost, strict=True) if is_number else cost
        outcomes = Outcomes.of(objective, read_constraints(constraints, eta, fat, X), X)

        with torch.no_grad(), one_torch_thread(X):
            normals = arguments.read_normals(sampler, model, seed, X)
            posterior = _read_exact(model, X, normals)
            mean = PosteriorMean(posterior, model)
            known = self._at_target(arguments.training_points(model, X))
            if self._adds_X:
                X = _front_choices(mean, outcomes, self._at_target(X), known, utility, seed)
            points = torch.cat([X, known])
            means = mean(points)[None]
            values = outcomes(means, points)
            self.utility, extremes = resolve_utility(utility, outcomes, values, seed, X)
            update = Update.of(posterior, independent_parts(model, 1), X, measured)
            if not len(update.measured):
                raise ValueError(
                    "outputs must include one that a GP models, got only deterministic ones: "
                    f"{measured.nonzero()[:, 0].tolist()}"
                )
            outcomes = outcomes.traced(means, points)
            self._lookahead = Lookahead.of(update, outcomes, self.utility, extremes, normals)
        self.register_buffer("choices", X)
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Replace the pending points.

        Args:
            X_pending: The `p x D` points at which the same outputs are being measured, or `None`.
        """
        self.X_pending = None
        if X_pending is not None:
            self.X_pending = arguments.read_points("X_pending", X_pending, self.model, self.choices)

    def _at_target(self, X: Tensor) -> Tensor:
        X = X.clone() if self._fidelities else X
        for column, value in self._fidelities.items():
            X[..., column] = value
        return X

    def forward(self, X: Tensor) -> Tensor:
        """Score batches of points. The result is differentiable once.

        Args:
            X: `... x q x D` points, in the units that the model takes.

        Returns:
            The `...` values, one for each batch of q.
        """
        X = arguments.read_batches(X, self.choices)
        flat = X.reshape(-1, *X.shape[-2:])
        pending = self.choices[:0] if self.X_pending is None else self.X_pending
        size = self._lookahead.batch_size(len(pending) + X.shape[-2])
        parts = flat.split(size) if len(flat) else ()
        values = [self._value(part, pending, is_small=len(part) <= size // 4) for part in parts]
        result = torch.cat([X.new_empty(0, dtype=torch.double), *values])
        log_unit = self._lookahead.draw.log_unit
        result = result + log_unit if self._log else result * math.exp(log_unit)
        return result.view(X.shape[:-2] or (1,)).to(X.dtype)

    def _value(self, X: Tensor, pending: Tensor, is_small: bool) -> Tensor:
        # The gradient is taken here, so that a small call is on one thread in both directions.
        with one_torch_thread(X) if is_small else contextlib.nullcontext():
            rise = self._rise(X, pending)
            if needs_gradient(X):
                gradients = torch.autograd.grad(rise.sum(), X)
                rise = with_gradients(rise.detach(), [X], gradients)
        costs = self._costs(X)
        return rise - costs.log() if self._log else rise / costs

    def _rise(self, X: Tensor, pending: Tensor) -> Tensor:
        joined = torch.cat([pending.expand(len(X), -1, -1), X.to(pending)], 1)
        extra = self._at_target(joined) if self._adds_X else joined[:, :0]
        rise, tail = self._lookahead.rise(joined, extra, len(pending))
        return (rise.relu() + tail).log() if self._log else rise + tail

    def _costs(self, X: Tensor) -> Tensor:
        if not callable(self.cost):
            return X.new_full((), 1.0 if self.cost is None else self.cost * X.shape[1])
        costs = self.cost(X)
        if costs is None:
            raise TypeError("cost must return one value for each point, got None")
        costs = torch.as_tensor(costs, device=X.device)
        if costs.shape not in ((), X.shape[:1], X.shape[:2], (*X.shape[:2], 1)):
            raise ValueError(
                f"cost must return one value for each point, shape {tuple(X.shape[:2])}, got "
                f"{tuple(costs.shape)}"
            )
        if checks.is_cheap_to_check(costs) and not ((costs > 0) & costs.isfinite()).all():
            raise ValueError(f"cost must return positive, finite values, got {costs.min().item()}")
        return costs.reshape(len(X), -1).sum(-1) if costs.ndim else costs * X.shape[1]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._lookahead = moved(self._lookahead, fn)
        self.set_X_pending(self.X_pending)
        return self


def _front_choices(
    mean: PosteriorMean,
    outcomes: Outcomes,
    box: Tensor,
    known: Tensor,
    utility: R2Utility,
    seed: int,
) -> Tensor:
    """Return a rough predicted front, or the middle of the box if no mean is feasible."""
    request = FrontRequest(utility, _FRONT_SIZE, child_seed(seed, 2), is_rough=True)
    front = front_in_box(mean, outcomes, box, known, request)
    return front if len(front) else box.mean(0, keepdim=True)


def _read_exact(model: Model, X: Tensor, normals: Normals) -> Posterior:
    posterior = Posterior.read(model, X, choose_backend(), normals)
    reasons = [posterior.general_reason] if posterior.general_reason else []
    if count_members(model) > 1:
        reasons.append("it is an ensemble, whose members' weights a measurement would change")
    if any(gp.untransform_reads_points for gp in posterior.gps):
        reasons.append("its outcome transform depends on the inputs")
    if reasons:
        raise ValueError(
            "model must be made of exact GPs for the knowledge gradient, got one that is not: "
            + "; ".join(reasons)
        )
    return posterior


def _read_outputs(outputs: Any, model: Model, like: Tensor) -> Tensor:
    """Return one for each output that is measured, and zero for the others."""
    count = model.num_outputs
    items = range(count) if outputs is None else outputs
    if hasattr(items, "tolist"):
        items = items.tolist()
    if not isinstance(items, Sequence) or not items:
        raise ValueError(f"outputs must be a non-empty list of indices, got {outputs!r}")
    indices = [checks.integer("each of outputs", item, 0, count - 1) for item in items]
    return like.new_tensor([index in indices for index in range(count)], dtype=torch.double)


def _read_fidelities(given: Any, X: Tensor, is_box: bool) -> dict[int, float]:
    if not isinstance(given, Mapping | None):
        raise TypeError(f"target_fidelities must be a dict from columns to values, got {given!r}")
    D = X.shape[1]
    result = {}
    for key, value in (given or {}).items():
        column = checks.column("each column of target_fidelities", key, D)
        result[column] = checks.number(f"target_fidelities[{key}]", value, -math.inf)
        if is_box and not X[0, column] <= X.new_tensor(result[column]) <= X[1, column]:
            raise ValueError(
                f"target_fidelities[{key}] must lie within its bounds {X[:, column].tolist()}, got "
                f"{value}"
            )
    if len(result) == D:
        raise ValueError(f"target_fidelities must leave a column to design, got all {D}")
    return result
