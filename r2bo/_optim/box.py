"""The search of one box, in the units of the user's points."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple, Self

from torch import Tensor

from r2bo._engine.improvement import Improvement
from r2bo._optim.arguments import Row, as_linear
from r2bo._search.alternating import AlternatingDomain
from r2bo._search.axes import NumberAxis
from r2bo._search.batch import BatchPlan, BatchSearch
from r2bo._search.climb import Effort, climb
from r2bo._search.constraints import Constraints, conflict
from r2bo._search.criterion import Criterion
from r2bo._search.domain import Domain
from r2bo._search.frame import Frame, Levels
from r2bo._support.modules import converted
from r2bo._support.seeds import child_seed

_MOST_JOINT = 16  # points of a batch that climb together at the end


class Box(NamedTuple):
    """The valid points: a domain in the unit cube, and the frame that maps those to the user's."""

    frame: Frame
    domain: Domain

    @classmethod
    def of(cls, box: Tensor, rows: list[Row], axes: Mapping[int, NumberAxis] | None = None) -> Self:
        """Take `2 x D` bounds, and the `axes` of any discrete columns, which span their bounds."""
        discrete = axes or {}
        ranges = enumerate(box.mT.tolist())
        inputs = [discrete.get(column) or NumberAxis(*ends) for column, ends in ranges]
        kind = AlternatingDomain if discrete else Domain
        frame = Frame.of(box)
        exact = {k: axis.every() for k, axis in discrete.items() if type(axis) is not NumberAxis}
        if exact:
            frame = dataclasses.replace(frame, levels=Levels.of(exact, box))
        return cls(frame, kind(inputs, Constraints(as_linear(rows))))

    @classmethod
    def checked(
        cls, box: Tensor, rows: list[Row], axes: Mapping[int, NumberAxis] | None = None
    ) -> Self:
        """As `of`, but an empty one is an error that names the constraints which clash."""
        result = cls.of(box, rows, axes)
        if result.domain.is_empty():
            clash = conflict(rows, lambda some: cls.of(box, some, axes).domain.is_empty())
            raise ValueError(
                "constraints must leave some point within the inputs' ranges, got: "
                + "; ".join(map(str, clash))
            )
        return result

    def points(self, unit: Tensor) -> Tensor:
        """Map `... x width` points of the cube to the user's, with exact levels and bounds."""
        if not isinstance(self.domain, AlternatingDomain):
            return self.frame.points(unit).clamp(*self.frame.box)
        values = self.domain.decode(unit.flatten(0, -2))
        return unit.new_tensor(values).view(*unit.shape[:-1], -1)

    def batch(
        self, improvement: Improvement, q: int, effort: Effort, seed: int, joint: bool
    ) -> Tensor:
        """Pick `q x D` points one after another. If `joint`, a small batch then climbs together."""
        if not self.frame.free:
            return self.frame.box[:1].repeat(q, 1)
        search = self._search(improvement, q, effort, seed)
        criterion = search.criterion
        unit = search.run()
        if joint and 1 < q <= _MOST_JOINT:
            unit = self._climbed_together(criterion, unit[None], effort)[0]
        return self.points(unit)

    def maxima(
        self, improvement: Improvement, effort: Effort, seed: int, taken: Tensor | None = None
    ) -> Tensor:
        """Return `k x D` good points, the best first. A discrete box leaves out those `taken`."""
        if not self.frame.free:
            return self.frame.box[:1]
        search = self._search(improvement, 1, effort, seed, taken)
        unit, _ = search.maxima(self.domain, search.raw_samples().all, effort)
        return self.points(unit)

    def climbed(
        self, improvement: Improvement, starts: Tensor, effort: Effort, taken: Tensor | None = None
    ) -> Tensor:
        """Return where `k x q x D` starts end, once they are moved into the box."""
        starts = starts.to(self.frame.box)
        if not self.frame.free:
            return self.frame.box[:1].repeat(1, starts.shape[1], 1)
        criterion = Criterion.of(improvement, self.frame)
        unit = self.frame.unit(starts).clamp(0, 1)
        if isinstance(self.domain, AlternatingDomain):
            avoided = self._unit(taken)
            valid = self.domain.untried(self.domain.nearest(unit[:, 0]), avoided)
            if len(valid):
                effort = effort._replace(restarts=len(valid))
                valid = self.domain.maximize(criterion, valid, avoided, effort)
            return self.points(valid)[:, None] if len(valid) else starts[:0]
        inside, _ = self.domain.project(unit.flatten(0, 1).cpu().numpy(), self.domain.continuous)
        unit = unit.new_tensor(inside).view(unit.shape)
        if unit.shape[1] > 1:
            return self.points(self._climbed_together(criterion, unit, effort))
        ends = self.domain.climb(criterion, unit[:, 0], self.domain.continuous, effort)
        return self.points(ends[:, None])

    def _unit(self, X: Tensor | None) -> Tensor:
        return self.frame.unit(self.frame.box[:0] if X is None else converted(X, self.frame.box))

    def _search(
        self,
        improvement: Improvement,
        q: int,
        effort: Effort,
        seed: int,
        taken: Tensor | None = None,
    ) -> BatchSearch:
        criterion = Criterion.of(improvement, self.frame)
        plan = BatchPlan(
            q=q,
            domain=self.domain,
            anchors=self.frame.unit(criterion.state.front).clamp(0, 1),
            taken=self._unit(taken),
            seed_of=functools.partial(child_seed, seed),
            effort=effort,
        )
        return BatchSearch(criterion, plan)

    def _climbed_together(self, criterion: Criterion, batches: Tensor, effort: Effort) -> Tensor:
        project = None
        if self.domain.region is not None:
            project = functools.partial(self.domain.project, free=self.domain.continuous)
        return climb(criterion.slopes, batches, effort, project=project)[0]
