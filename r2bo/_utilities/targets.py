"""Utilities of the distance to a finite set of targets. They need no sampling."""

from torch import Tensor, nn

from r2bo._support import checks
from r2bo._support.checks import ArrayLike
from r2bo._support.sources import note_source
from r2bo._utilities.base import R2Utility
from r2bo.scalarizations import ChebyshevScalarization, IGDPlusScalarization, IGDScalarization


class _TargetUtility(R2Utility):
    targets: Tensor

    def __init__(self, targets: ArrayLike, bounds: ArrayLike | None) -> None:
        self._setup(bounds)
        self.register_buffer("targets", checks.tensor("targets", targets, "J x M", 2))
        note_source(self, "targets", targets)


class IGDUtility(_TargetUtility):
    r"""Minus the mean distance from some targets to the nearest result.

    $$U(Y) = -\frac{1}{J} \sum_{j=1}^{J} \min_{y \in Y} \lVert t_j - y \rVert_p^q$$

    This is the inverted generational distance. Beating a target counts as missing it, so the
    utility is not Pareto compliant. A call maps `... x n x M` sets of results, which are maximized,
    to their `...` utilities.

    Args:
        targets: The `J x M` points $t_j$, in the objectives' own units.
        p: The order of the norm, from 1 to infinity.
        q: The power of each distance, at least 1.
        bounds: `2 x M` lower and upper values of the objectives. Objectives and points are first
            mapped so that this box becomes the unit box. Give it if the objectives have different
            scales.

    Raises:
        ValueError: If the arguments do not agree on M.

    Examples:
        >>> IGDUtility([[3.0, 4.0]])([[0.0, 0.0]]).item()
        -5.0
    """

    _family = IGDScalarization

    def __init__(
        self, targets: ArrayLike, p: float = 2, q: float = 1, *, bounds: ArrayLike | None = None
    ) -> None:
        super().__init__(targets, bounds)
        checked = self._family(self.targets, p, q)
        self.p = checked.p
        self.q = checked.q
        self.check()

    def _scalarization(self, like: Tensor, num_sets: int) -> nn.Module:
        return self._family(self.targets.to(like), self.p, self.q)


class IGDPlusUtility(IGDUtility):
    r"""Minus the mean shortfall from some targets. Beating a target costs nothing.

    $$U(Y) = -\frac{1}{J} \sum_{j=1}^{J} \min_{y \in Y} \lVert \max(t_j - y, 0) \rVert_p^q$$

    It is weakly Pareto compliant. A call maps `... x n x M` sets of results, which are maximized,
    to their `...` utilities.

    Args:
        targets: The `J x M` points $t_j$, in the objectives' own units.
        p: The order of the norm, from 1 to infinity.
        q: The power of each distance, at least 1.
        bounds: `2 x M` lower and upper values of the objectives. Objectives and points are first
            mapped so that this box becomes the unit box. Give it if the objectives have different
            scales.

    Raises:
        ValueError: If the arguments do not agree on M.

    Examples:
        >>> IGDPlusUtility([[3.0, 4.0]])([[0.0, 9.0]]).item()
        -3.0
    """

    _family = IGDPlusScalarization


class D1Utility(_TargetUtility):
    r"""Minus the mean weighted Chebyshev distance from some targets to the nearest result.

    $$U(Y) = -\frac{1}{J} \sum_{j=1}^{J} \min_{y \in Y} \max_m w_m (t_{jm} - y_m)$$

    Beating a target in all objectives is rewarded, and the utility is weakly Pareto compliant. A
    call maps `... x n x M` sets of results, which are maximized, to their `...` utilities.

    Args:
        targets: The `J x M` points $t_j$, in the objectives' own units.
        weights: `M` non-negative weights, used as given. The default is 1/M each.
        bounds: `2 x M` lower and upper values of the objectives. Objectives and points are first
            mapped so that this box becomes the unit box. Give it if the objectives have different
            scales.

    Raises:
        ValueError: If the arguments do not agree on M.

    Examples:
        >>> D1Utility([[3.0, 4.0]])([[0.0, 0.0]]).item()
        -2.0
    """

    weights: Tensor

    def __init__(
        self,
        targets: ArrayLike,
        weights: ArrayLike | None = None,
        *,
        bounds: ArrayLike | None = None,
    ) -> None:
        super().__init__(targets, bounds)
        M = self.targets.shape[-1]
        given = checks.tensor("weights", [1 / M] * M if weights is None else weights, "M", 1)
        self.register_buffer("weights", given.to(self.targets.device))
        note_source(self, "weights", weights)
        self.check()
        self._scalarization(self.targets, 1)  # checks the weights' signs

    def _scalarization(self, like: Tensor, num_sets: int) -> nn.Module:
        return ChebyshevScalarization(self.weights.to(like), self.targets.to(like))
