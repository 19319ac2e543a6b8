"""What a posterior needs of each independent part of a model."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from r2bo._engine.posterior.normals import Normals

if TYPE_CHECKING:
    from r2bo._engine.posterior.exact import ExactGP


class Draws(NamedTuple):
    """Where a part finds the standard normal draws of the points that come next.

    Attributes:
        fixed: The `k x D` points before those, in the precision of the user's model.
        column: The part's first output, among those of the whole model.
    """

    normals: Normals
    fixed: Tensor
    column: int

    @property
    def num_samples(self) -> int:
        return len(self.normals.table)

    def take(self, count: int, outputs: int) -> Tensor:
        """Return the `H x count x outputs` draws of the next points."""
        draws = self.normals.take(len(self.fixed), count)
        return draws[..., self.column : self.column + outputs]


class Part(Protocol):
    """Some outputs of a model that are independent of its others. A part is immutable.

    Only `outputs` and `sample` must be defined. The other methods suit a part whose samples at
    one point do not depend on those at another.
    """

    @property
    def outputs(self) -> int:
        """The number of its outputs."""

    def sample(self, X: Tensor, draws: Draws) -> Tensor:
        """Return `H x b x q x outputs` samples at `b x q x D` points, given the fixed ones.

        They are in double precision, and differentiable in `X`.
        """

    def conditioned(self, X: Tensor, draws: Draws) -> tuple[Self, Tensor]:
        """Fix `p x D` more points. Return the new part, and their `H x p x outputs` samples."""
        return self, self.sample(X[None], draws)[:, 0]

    def sample_jointly(self, X: Tensor, draws: Draws, known: Tensor) -> Tensor:
        """As `sample`, preceded by the samples at the fixed points, which `known` has so far."""
        new = self.sample(X, draws)
        old = known[:, None, :, : new.shape[-1]].expand(-1, len(X), -1, -1)
        return torch.cat([old, new], 2)

    def entries(self, q: int, num_fixed: int) -> int:
        """Return the size of its largest intermediate for one batch of q points."""
        return 0

    def as_gp(self) -> "ExactGP | None":
        """Return it as exact GPs, whose moments some callers need, or `None` if it is not."""
        return None

    @property
    def general_reason(self) -> str | None:
        """Why each call goes through the model's own `posterior`, or `None` if it does not."""
        return None

    @property
    def pays_for_fixed_points(self) -> bool:
        """Whether each fixed point adds so much to a call that the baseline is worth pruning."""
        return False

    @property
    def is_gaussian(self) -> bool:
        """Whether its samples are Gaussian, up to outcome transforms."""
        return True

    @property
    def is_cached(self) -> bool:
        """Whether its samples at the fixed points stay the same in every call."""
        return True


@dataclasses.dataclass(frozen=True, eq=False)
class DeterministicPart(Part):
    """One of BoTorch's deterministic models."""

    model: Any

    @property
    def outputs(self) -> int:
        return self.model.num_outputs

    def sample(self, X: Tensor, draws: Draws) -> Tensor:
        values = self.model.posterior(X.to(draws.fixed.dtype)).values
        return values.squeeze(-3).double().expand(draws.num_samples, -1, -1, -1)
