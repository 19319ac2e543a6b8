"""The worst scenarios of each point, found in compiled code."""

import dataclasses

import torch
from torch import Tensor

from r2bo._engine.backends.numba.gains import table_of
from r2bo._engine.backends.numba.simd import LANES
from r2bo._engine.envelope import Risk, RiskDraw
from r2bo._support.autograd import with_pull_back


@dataclasses.dataclass(frozen=True, eq=False)
class NumbaRiskDraw(RiskDraw):
    """For a minimum with no constraints. It keeps only the scenarios that the risk measure uses."""

    def entries(self, J: int) -> int:
        if not self.scale.is_cpu:
            return super().entries(J)
        return max(self.risk.n_w * len(self.scale), self.risk.worst * J)

    def scenario_levels(self, rows: Tensor) -> tuple[Tensor, Risk]:
        if not self.scale.is_cpu:
            return super().scenario_levels(rows)
        from r2bo._engine.backends.numba.compiled_risk import backward, forward

        form = self.inner.form
        assert form is not None
        J = max(form.weights.shape[-1], form.origin.shape[-1])
        Y = rows.detach().contiguous().numpy()
        frame = torch.stack([self.inner.offset, 1 / self.scale]).detach().numpy()
        table = table_of(form, J, shifted=True, multiple=LANES)
        gamma = float(form.gamma)
        worst = forward(Y, frame, table, gamma, self.risk.worst)
        levels = (worst if self.risk.averaged else worst[:, :, -1:]).copy()

        def pull_back(outer: Tensor) -> list[Tensor]:
            gradient = backward(Y, frame, table, gamma, levels, outer.numpy().copy())
            return [torch.from_numpy(gradient)]

        result = with_pull_back(torch.from_numpy(levels), [rows], pull_back)[..., :J].mT
        count = result.shape[-1]  # scores rank as levels do, so their mean is what is left to take
        return result, Risk(n_w=count, worst=count, averaged=True)
