"""The utility of the posterior mean before and after a measurement, on the envelope."""

import dataclasses
import functools
from typing import NamedTuple, Self

import torch
from torch import Tensor

from r2bo._engine.envelope import Envelope, Sums
from r2bo._engine.outcomes import Outcomes
from r2bo._engine.posterior import Factor, Normals, Update
from r2bo._utilities.base import R2Utility
from r2bo._utilities.draw import Draw

_CHUNK = 2**21  # entries of the means of one call
_PARAMETERS = 64  # for each pair of samples, where each has its own
_TAIL = 1e-6  # its height, in normalized scores


@dataclasses.dataclass(frozen=True, eq=False)
class Lookahead:
    """Samples come in pairs with opposite draws and equal parameters, so linear terms cancel."""

    update: Update
    outcomes: Outcomes
    draw: Draw
    extremes: Tensor
    normals: Normals

    @classmethod
    def of(
        cls,
        update: Update,
        outcomes: Outcomes,
        utility: R2Utility,
        extremes: Tensor,
        normals: Normals,
    ) -> Self:
        (H, _, outputs), choices = normals.table.shape, update.choices
        pairs, J = max(2, H // 2), utility.count_parameters(extremes.to(choices))
        drawn = utility.redraw(num_samples=max(J // 4, min(J, _PARAMETERS)))
        draw = drawn.draw(extremes.to(choices), pairs, torch.double)
        if (form := draw.form) is not None and form.weights.ndim == 4:
            draw = draw._replace(scalarization=form._replace(weights=form.weights.tile(2, 1, 1, 1)))
        normals = Normals.of(pairs, outputs, normals.seed, choices, normals.iid)
        return cls(update, outcomes, draw, extremes, normals)

    def batch_size(self, q: int) -> int:
        pairs, _, outputs = self.normals.table.shape
        return max(1, _CHUNK // (2 * pairs * (len(self.update.choices) + q) * outputs * q))

    @functools.cached_property
    def _last(self) -> dict[tuple[int, int], "_Prepared"]:
        return {}

    @torch.no_grad()
    def _prepared(self, q: int, pending: int) -> "_Prepared":
        half, update, outcomes = self.normals.take(0, q), self.update, self.outcomes
        draws = torch.cat([half, torch.cat([half[:, :pending], -half[:, pending:]], 1)])
        factors, X = update.factors(2 * q), update.choices[None, :1]
        now = update.means(factors, X, X[:, :0], draws[:, :1], 0)[0][:, 0]
        now = outcomes.objectives(outcomes(now, update.choices))
        low, reach = now[:, :0], update.reach(factors, draws)
        is_linear = outcomes.is_identity or (
            outcomes.affine is not None and not outcomes.constraints
        )
        if is_linear and self.draw.is_monotone and reach is not None:
            low = now - (reach if outcomes.affine is None else reach @ outcomes.affine[:-1].abs())
        lowest = Envelope.of(self.draw, low, None, self.extremes)
        current = lowest.raised(now)
        return _Prepared(factors, draws, lowest, current, current.gain_over(lowest))

    def rise(self, X: Tensor, extra: Tensor, pending: int) -> tuple[Tensor, Tensor]:
        """Return the `b` mean rises from measuring at those of `b x q x D` points not `pending`.

        The final choices include the `b x e x D` `extra` ones, both before and after. Also return a
        tiny positive tail, which grows with the log of how far the means move. It leads somewhere
        informative where no measurement changes the best choices.
        """
        if (prepared := self._last.get(key := (X.shape[1], pending))) is None:
            self._last.clear()
            self._last[key] = prepared = self._prepared(*key)
        factors, draws, lowest, current, gap = prepared
        outcomes, choices = self.outcomes, self.update.choices
        points = torch.cat([choices.expand(len(X), -1, -1), extra], 1)
        old, new, moves = self.update.means(factors, X, extra, draws, pending)

        def gain(envelope: Envelope, means: Tensor, start: int = 0) -> Tensor:
            values = outcomes(means[:, :, start:], points[:, start:])
            weights = outcomes.log_weights(values)
            weights = None if weights is None else weights.exp()
            return envelope(outcomes.objectives(values), weights, Sums(len(draws), screened=False))

        before: Tensor | float = gap
        if pending or outcomes.constraints:
            before = gain(lowest, old)
        elif extra.shape[1]:
            before = gap + gain(current, old, len(choices))
        return gain(lowest, new) - before, _TAIL / (1 + (1 / (moves + 1e-150)).log1p())


class _Prepared(NamedTuple):
    """For one batch size.

    Attributes:
        lowest: An envelope that no measurement can take the choices below.
        current: That of the choices' means as they are, which is `gap` higher on average.
    """

    factors: list[Factor]
    draws: Tensor
    lowest: Envelope
    current: Envelope
    gap: float
