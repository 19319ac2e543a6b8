"""From samples of the model's outputs to objectives and feasibility."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol, Self

import torch
from botorch.utils.safe_math import log_fatmoid
from torch import Tensor
from torch.nn.functional import logsigmoid

from r2bo._engine.affine import read_affine
from r2bo._engine.constraints import Constraints, refuse_truths
from r2bo._engine.envelope import Envelope
from r2bo._support import checks
from r2bo._support.modules import converted


class OutcomeMap(Protocol):
    """What a state needs of `Outcomes`, which describes these, and of `ScenarioOutcomes`."""

    @property
    def plain(self) -> "Outcomes": ...
    @property
    def rows(self) -> int: ...
    def __call__(self, samples: Tensor, X: Tensor) -> Tensor: ...
    def traced(self, samples: Tensor, X: Tensor) -> Self: ...
    def marginal(self, samples: Tensor, X: Tensor) -> Tensor: ...
    def under_risk(self, empty: Envelope) -> Envelope: ...
    def objectives(self, values: Tensor) -> Tensor: ...
    def feasible(self, values: Tensor) -> Tensor | None: ...
    def log_weights(self, values: Tensor) -> Tensor | None: ...
    def log_chances(self, values: Tensor) -> Tensor: ...


@dataclasses.dataclass(frozen=True, eq=False)
class Outcomes:
    """A user's objective and constraints. Their values are the M objectives, then C constraints.

    Attributes:
        objective: A BoTorch objective, or `None` for the outputs as they are.
        eta: The `C` temperatures of the constraints' sigmoids.
        fat: For each of those, whether it has a fat tail.
        signs: `M` factors of the objectives, if some are minimized.
        like: Has the precision and the device in which the user's functions are called.
        affine: `(outputs + 1) x (M + C)`, if the values are known to be an affine map of samples.
        shape: That of one point's outputs, as the user's functions take them.
    """

    IN_USER_PRECISION = ("like",)
    OF_THE_USER = ("objective", "constraints", "like")
    rows = 1  # the number of scenarios that a point has

    objective: Any
    constraints: tuple[Callable[[Tensor], Tensor], ...]
    eta: Tensor
    fat: tuple[bool, ...]
    signs: Tensor | None
    like: Tensor
    affine: Tensor | None = None
    shape: tuple[int, ...] = (-1,)

    @classmethod
    def of(
        cls, objective: Any, constraints: Constraints, X: Tensor, signs: Tensor | None = None
    ) -> Self:
        """Return the map for points like the `n x D` given."""
        return cls(
            objective=objective,
            constraints=constraints.functions,
            eta=constraints.eta.double(),
            fat=constraints.fat,
            signs=signs,
            like=X[:0],
        )

    @property
    def is_identity(self) -> bool:
        return self.objective is None and self.signs is None and not self.constraints

    @property
    def is_affine(self) -> bool:
        return self.is_identity or self.affine is not None

    @property
    def plain(self) -> Self:
        """The map for one scenario."""
        return self

    def marginal(self, samples: Tensor, X: Tensor) -> Tensor:
        """Return the `H x n x (M + C)` values from which a utility's missing parts are inferred."""
        return self(samples, X)

    def under_risk(self, empty: Envelope) -> Envelope:
        """Return the envelope of no points that takes these values."""
        return empty

    def traced(self, samples: Tensor, X: Tensor) -> Self:
        """Look for an affine form, given `H x n x outputs` samples at `n x D` points."""
        if self.is_identity or samples.shape[1] != len(X):
            return self
        return dataclasses.replace(self, affine=read_affine(self, samples, X))

    def __call__(self, samples: Tensor, X: Tensor) -> Tensor:
        """Map `H x ... x outputs` samples at `... x D` points to `H x ... x (M + C)` values."""
        if self.is_identity:
            return samples
        if self.affine is not None:
            return samples @ self.affine[:-1] + self.affine[-1]
        Y = converted(samples, self.like)
        given = Y.unflatten(-1, self.shape) if len(self.shape) > 1 else Y
        if self.objective is not None:
            Y = self.objective(given, X=converted(X, self.like))
            if not self.objective._is_mo:
                Y = Y.unsqueeze(-1)
        if self.signs is not None:
            checks.width("scalarization_weights", self.signs, Y.shape[-1])
            Y = Y * converted(self.signs, Y)
        values = [constraint(given) for constraint in self.constraints]
        for value in values:
            refuse_truths(value)
            if value.shape != Y.shape[:-1]:
                raise ValueError(
                    f"constraints must each give one value per point, shape {tuple(Y.shape[:-1])}, "
                    f"got {tuple(value.shape)}"
                )
        columns = [Y, *(value.unsqueeze(-1) for value in values)]
        columns = [column.to(samples.device).double() for column in columns]
        return torch.cat(columns, -1) if values else columns[0]

    def objectives(self, values: Tensor) -> Tensor:
        return values[..., : -len(self.constraints)] if self.constraints else values

    def feasible(self, values: Tensor) -> Tensor | None:
        """Return where all constraints are met, or `None` if there are none."""
        return (values[..., -len(self.eta) :] <= 0).all(-1) if self.constraints else None

    def log_weights(self, values: Tensor) -> Tensor | None:
        """As `feasible`, for the log of the product of the constraints' sigmoids."""
        return self.log_chances(values) if self.constraints else None

    def log_chances(self, values: Tensor) -> Tensor:
        """Return the log of each point's chance to be feasible, if there are constraints."""
        margins = values[..., -len(self.eta) :] / -self.eta
        if len(set(self.fat)) == 1:
            return (log_fatmoid if self.fat[0] else logsigmoid)(margins).sum(-1)
        pairs = zip(margins.unbind(-1), self.fat, strict=True)
        logs = [log_fatmoid(column) if fat else logsigmoid(column) for column, fat in pairs]
        return torch.stack(logs).sum(0)
