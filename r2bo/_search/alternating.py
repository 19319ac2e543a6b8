"""A domain whose every start alternates between discrete moves and a continuous climb."""

import math
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from r2bo._search.axes import NumberAxis
from r2bo._search.climb import Effort, Objective, in_order, ranked
from r2bo._search.criterion import Criterion
from r2bo._search.domain import Domain
from r2bo._search.points import distinct, is_near

Array = np.ndarray
_ROUNDS = 64  # the most of either kind
_SHORTLIST = 3  # of a start's moves that pass a rough ranking
_FINALISTS = 3  # the best starts, whose moves are then all ranked exactly


class ChoiceAxis(NumberAxis):
    """Sorted `levels`, any of which is one move away from any other. They are never relaxed."""

    def neighbours(self, values: Array) -> list[Any]:
        return list(self.every())


class AlternatingDomain(Domain):
    """Its axes are numbers, and its objective is a `Criterion`."""

    @torch.no_grad()
    def maximize(self, objective: Objective, raw: Tensor, taken: Tensor, effort: Effort) -> Tensor:
        criterion = cast(Criterion, objective)
        raw = ranked(criterion, raw)
        if self._grid is not None:
            return raw
        points = self.starts(raw, effort.restarts)
        every_start = effort._replace(several=True)
        relaxed = [c for c in self.ordered if type(self.inputs[self.groups[c]]) is NumberAxis]
        if len(relaxed) > len(self.continuous):
            rounded = self.nearest(self.climb(criterion, points, relaxed, every_start))
            points = torch.cat([self.untried(rounded, taken), points])[: effort.restarts]
        points = self._alternated(criterion, points, taken, every_start, _SHORTLIST)
        finalists = self._alternated(criterion, points[:_FINALISTS], taken, every_start, math.inf)
        return torch.cat([finalists, points, raw])

    def _alternated(
        self, criterion: Criterion, points: Tensor, taken: Tensor, effort: Effort, shortlist: float
    ) -> Tensor:
        """Return where the points end, the best first."""
        ends = []
        ends_values = []
        for turn in range(_ROUNDS):
            points = distinct(self.climb(criterion, points, self.continuous, effort))
            values = criterion(points[:, None])
            moved, moved_values = self._best_moves(criterion, points, taken, shortlist)
            has_risen = (moved_values > values) & (turn < _ROUNDS - 1)
            ends.append(points[~has_risen])
            ends_values.append(values[~has_risen])
            points = moved[has_risen]
            if len(points) == 0:
                break
        return distinct(in_order(torch.cat(ends), torch.cat(ends_values)))

    def _best_moves(
        self, criterion: Criterion, points: Tensor, taken: Tensor, shortlist: float
    ) -> tuple[Tensor, Tensor]:
        """Return each point after its best move, and its value there, or -inf if it has none."""
        moves, is_open = self._moves(points, taken)
        values = moves.new_full(is_open.shape, -torch.inf)
        if shortlist < moves.shape[1]:
            rough = values.masked_scatter(is_open, criterion.rough(moves[is_open][:, None]))
            leading = rough.nan_to_num(-torch.inf).topk(int(shortlist), 1).indices
            is_open = is_open & torch.zeros_like(is_open).scatter(1, leading, True)
        values = values.masked_scatter(is_open, criterion(moves[is_open][:, None]))
        best, places = values.where(~values.isnan(), -torch.inf).max(1)
        return moves[torch.arange(len(moves), device=moves.device), places], best

    def _moves(self, points: Tensor, taken: Tensor) -> tuple[Tensor, Tensor]:
        """Return `n x moves x width` points with one input changed, and which of those are open."""
        values = self.filled(points.cpu().numpy())
        changed = [values]  # so that there is always one, though it is never open
        for k, axis in enumerate(self.inputs):
            for option in axis.neighbours(values[:, k]):
                changed.append(values.copy())
                changed[-1][:, k] = option
        table = np.stack(changed, 1)
        rows = table.reshape(-1, table.shape[-1])
        moves = self.encode(rows, points)
        is_new = (table != values[:, None]).any(-1).ravel()
        is_valid = moves.new_tensor(self.contains(rows) & is_new) > 0
        is_open = is_valid & ~is_near(moves, taken, 1e-12)
        return moves.view(*table.shape[:2], -1), is_open.view(table.shape[:2])
