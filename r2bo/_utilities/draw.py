"""What a utility hands over to be optimized: its scalarization, with the parameters drawn."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

from torch import Tensor

from r2bo._utilities.form import NORM, VOLUME, Form


class Scorer(Protocol):
    """What an envelope needs of `Draw`, which describes these, and of `RiskDraw`."""

    @property
    def form(self) -> Form | None: ...
    @property
    def scale(self) -> Tensor: ...
    @property
    def log_unit(self) -> float: ...
    @property
    def has_floor(self) -> bool: ...
    def entries(self, J: int) -> int: ...
    def level(self, Y: Tensor) -> Tensor: ...
    def score(self, level: Tensor) -> Tensor: ...
    def for_samples(self, samples: slice) -> Self: ...


class Draw(NamedTuple):
    """The utility is exp(log_unit) times the mean, over J parameters, of the best score.

    Attributes:
        scalarization: A `Form`, or else a function from `... x M` to `... x J` scores. It takes
            normalized objectives.
        offset: `M` objective values that are normalized to zero.
        scale: `M` differences that are normalized to one.
    """

    scalarization: Form | Callable[[Tensor], Tensor]
    offset: Tensor
    scale: Tensor
    log_unit: float = 0.0

    @property
    def form(self) -> Form | None:
        return self.scalarization if isinstance(self.scalarization, Form) else None

    @property
    def is_monotone(self) -> bool:
        """Whether a dominated point is known never to score higher."""
        return self.form is not None and self.form.reduction != NORM

    @property
    def has_floor(self) -> bool:
        """Whether no point scores below the empty set."""
        return self.form is not None and self.form.reduction == VOLUME

    def entries(self, J: int) -> int:
        """Return the size of the largest intermediate for one point in one sample."""
        return len(self.scale) * J

    def normalize(self, Y: Tensor) -> Tensor:
        return (Y - self.offset) / self.scale

    def level(self, Y: Tensor) -> Tensor:
        """Map `... x M` objective values to `... x J` levels, which rank them as scores do."""
        if isinstance(self.scalarization, Form):
            return self.scalarization.level(self.normalize(Y))
        result = self.scalarization(self.normalize(Y))
        if not isinstance(result, Tensor) or result.shape[:-1] != Y.shape[:-1]:
            got = tuple(result.shape) if isinstance(result, Tensor) else result
            raise ValueError(
                f"scalarization must map ... x M to ... x J, got {got} from shape {tuple(Y.shape)}"
            )
        return result

    def score(self, level: Tensor) -> Tensor:
        return level if self.form is None else self.form.score(level)

    def __call__(self, Y: Tensor) -> Tensor:
        """Map `... x M` objective values to `... x J` scores."""
        return self.score(self.level(Y))

    def for_samples(self, samples: slice) -> Self:
        """Keep the parameters of some of the H posterior samples."""
        form = self.form
        if form is None or form.weights.ndim == 2:
            return self
        return self._replace(scalarization=form._replace(weights=form.weights[samples]))
