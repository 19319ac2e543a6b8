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
        H, _, outputs = normals.table.shape
        pairs = max(2, H // 2)
        like = extremes.to(update.choices)
        J = utility.count_parameters(like)
        drawn = utility.redraw(num_samples=max(J // 4, min(J, _PARAMETERS)))
        draw = drawn.draw(like, pairs, torch.double)
        form = draw.form
        if form is not None and form.weights.ndim == 4:  # both samples of a pair get its set
            draw = draw._replace(scalarization=form._replace(weights=form.weights.tile(2, 1, 1, 1)))
        return cls(
            update=update,
            outcomes=outcomes,
            draw=draw,
            extremes=extremes,
            normals=Normals.of(pairs, outputs, normals.seed, update.choices, normals.iid),
        )

    def batch_size(self, q: int) -> int:
        pairs, _, outputs = self.normals.table.shape
        return max(1, _CHUNK // (2 * pairs * (len(self.update.choices) + q) * outputs * q))

    @functools.cached_property
    def _last(self) -> dict[tuple[int, int], "_Prepared"]:
        return {}

    @torch.no_grad()
    def _prepared(self, q: int, pending: int) -> "_Prepared":
        update = self.update
        half = self.normals.take(0, q)
        opposite = torch.cat([half[:, :pending], -half[:, pending:]], 1)
        draws = torch.cat([half, opposite])
        factors = update.factors(2 * q)
        anywhere = update.choices[None, :1]
        means, _, _ = update.means(factors, anywhere, anywhere[:, :0], draws[:, :1], pending=0)
        now = self.outcomes.objectives(self.outcomes(means[:, 0], update.choices))
        low = self._lower_bounds(now, update.reach(factors, draws))
        lowest = Envelope.of(self.draw, low, self.extremes, update.latent.backend)
        current = lowest.raised(now)
        return _Prepared(factors, draws, lowest, current, gap=current.gain_over(lowest))

    def _lower_bounds(self, now: Tensor, reach: Tensor | None) -> Tensor:
        """Return the least that the choices' objectives can become, or no rows if unknown."""
        outcomes = self.outcomes
        is_linear = outcomes.is_affine and not outcomes.constraints
        if reach is None or not is_linear or not self.draw.is_monotone:
            return now[:, :0]
        if outcomes.affine is not None:
            reach = reach @ outcomes.affine[:-1].abs()
        return now - reach

    def rise(self, X: Tensor, extra: Tensor, pending: int) -> tuple[Tensor, Tensor]:
        """Return the `b` mean rises from measuring at those of `b x q x D` points not `pending`.

        The final choices include the `b x e x D` `extra` ones, both before and after. Also return a
        tiny positive tail, which grows with the log of how far the means move. It leads somewhere
        informative where no measurement changes the best choices.
        """
        key = X.shape[1], pending
        prepared = self._last.get(key)
        if prepared is None:
            prepared = self._prepared(*key)
            self._last.clear()
            self._last[key] = prepared
        factors, draws, lowest, current, gap = prepared
        outcomes = self.outcomes
        choices = self.update.choices
        points = torch.cat([choices.expand(len(X), -1, -1), extra], 1)
        old, new, moves = self.update.means(factors, X, extra, draws, pending)

        def gain(envelope: Envelope, means: Tensor, start: int = 0) -> Tensor:
            values = outcomes(means[:, :, start:], points[:, start:])
            log_weights = outcomes.log_weights(values)
            weights = None if log_weights is None else log_weights.exp()
            return envelope(outcomes.objectives(values), weights, Sums(len(draws), screened=False))

        before: Tensor | float = gap
        if pending or outcomes.constraints:
            before = gain(lowest, old)
        elif extra.shape[1]:
            before = gap + gain(current, old, len(choices))
        tail = _TAIL / (1 + (1 / (moves + 1e-150)).log1p())
        return gain(lowest, new) - before, tail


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
