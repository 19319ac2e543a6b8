"""Mapping samples back through a model's outcome transforms."""

from typing import Any

from botorch.models import MultiTaskGP
from torch import Tensor, nn

from r2bo._engine.posterior.classes import count_outputs, in_double, outcomes_may_read_points
from r2bo._engine.posterior.pointwise import require_pointwise, trace_pointwise
from r2bo._support.modules import frozen_copy


class Untransform(nn.Module):
    """Undoes a chain of outcome transforms, the last one first.

    Attributes:
        inputs: Maps points to the `X` that the transforms take, or `None` if they read no points.
    """

    def __init__(self, transforms: list[nn.Module], inputs: nn.Module | None = None) -> None:
        super().__init__()
        self.transforms: Any = nn.ModuleList(transforms)
        self.inputs = inputs

    def forward(self, samples: Tensor, X: Tensor | None = None) -> Tensor:
        """Map `... x q x outputs` samples, at `... x q x D` points if the transforms read those."""
        keywords = {} if self.inputs is None else {"X": self.inputs(X)}
        for transform in reversed(self.transforms):
            samples = transform.untransform(samples, **keywords)[0]
        return samples


def read_untransform(model: Any, chain: list[nn.Module], X: Tensor) -> Untransform:
    """Read some of a model's outcome transforms, for points like the `n x D` given."""
    transforms = [frozen_copy(one).double() for one in chain]
    if not any(map(outcomes_may_read_points, chain)):
        return Untransform(transforms)
    # A multi-task model hands on the points as they came, and others their transformed inputs.
    step = None if isinstance(model, MultiTaskGP) else getattr(model, "input_transform", None)
    result = Untransform(transforms, nn.Identity() if step is None else in_double(step, X.dtype))
    outputs = count_outputs(model, X.shape[-1])

    def at(points: Tensor) -> Tensor:
        return result(points.new_full((len(points), outputs), 0.5), points)

    values, _, trace = trace_pointwise(at, X.double(), "outcome transform")
    if not trace.depends_on_points(values):
        return Untransform(transforms)
    require_pointwise(at, X.double(), "outcome transform")
    return result


class Clip(nn.Module):
    """An outcome transform whose samples stay in a range."""

    def __init__(self, low: float, high: float) -> None:
        super().__init__()
        self.range: tuple[float, float] = low, high

    def untransform(self, Y: Tensor) -> tuple[Tensor, Any]:
        return Y.clamp(*self.range), None
