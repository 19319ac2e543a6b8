"""What the engine asks of a back end. The torch one does all of it, so another can start there."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

import numpy as np
from torch import Tensor

if TYPE_CHECKING:
    from r2bo._engine.envelope import RiskDraw, Sums
    from r2bo._engine.posterior import Posterior
    from r2bo._engine.state import State
    from r2bo._utilities.draw import Scorer

Array = np.ndarray
# Maps `b x q x D` points to `H x b x q x outputs` samples, differentiably.
SampleFunction = Callable[[Tensor], Tensor]
# The same on the host. It takes whether a gradient is wanted, and also returns the map from a
# gradient in the samples to that in the points.
ArraySampleFunction = Callable[[Array, bool], tuple[Array, Callable[[Array], Array]]]


class Backend(Protocol):
    """Chosen when a function is built. It has no state, and serves tensors on any device."""

    def sample_functions(self, posterior: Posterior, q: int) -> list[SampleFunction]:
        """Return functions for batches of q, whose samples side by side are the posterior's."""

    def array_sample_function(self, posterior: Posterior, q: int) -> ArraySampleFunction:
        """Return one function for all outputs, on arrays."""

    def gains(self, draw: Scorer, levels: Tensor, extremes: Tensor) -> Gains:
        """Prepare an envelope's `H x J` levels. `extremes` is the `2 x M` box of its values."""

    def risk_draw(self, draw: RiskDraw) -> RiskDraw:
        """Return the draw, or a faster one with the same levels."""

    def evaluator(self, state: State) -> Evaluator:
        """Prepare a state for many calls."""


class Gains(Protocol):
    """The work on one envelope."""

    def raised(self, Y: Tensor, feasible: Tensor) -> Tensor:
        """Return the levels, raised to those of the `H x n` feasible of `H x n x M` points."""

    def improvement(
        self, Y: Tensor, weights: Tensor | None, sums: Sums, differentiate: bool
    ) -> tuple[Tensor, ...]:
        """Return the `b` sums for `H x b x q x M` points with `H x b x q` feasibility weights.

        The gradients in the points and in the weights follow, and are filled in if asked for.
        """


class Evaluator(Protocol):
    """The EUI of `b x q x D` points in one state, or its log if the state says so."""

    @property
    def is_direct(self) -> bool:
        """Whether it is a `DirectEvaluator`."""

    @property
    def samples_cheaply(self) -> bool:
        """Whether a joint sample of some dozens of points costs little beside a search."""

    def entries(self, q: int) -> int:
        """Return the size of the largest intermediate for one batch of q points."""

    def __call__(self, X: Tensor, samples: int = 0) -> Tensor:
        """Return the `b` values, which are differentiable once.

        If a number of `samples` is given, it may use only the first so many of the H.
        """


class DirectEvaluator(Evaluator, Protocol):
    """One that a search can call on arrays, without the cost of torch's dispatch and autograd."""

    def on_arrays(self, X: Array, differentiate: bool, samples: int = 0) -> tuple[Array, Array]:
        """As a call, and with the gradient if that is asked for."""
