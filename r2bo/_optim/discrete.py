"""`optimize_acqf_discrete`: the search of listed rows."""

from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from r2bo._acquisition.adjusted import VarianceAdjustment
from r2bo._engine.improvement import Improvement
from r2bo._optim import arguments
from r2bo._optim.arguments import Triples
from r2bo._optim.handover import or_botorch, require_function, searching
from r2bo._optim.picks import in_turn
from r2bo._search.lazy import LazyGreedy, upper_bounds
from r2bo._search.points import is_near
from r2bo._support import checks

Array = np.ndarray


@or_botorch
def optimize_acqf_discrete(
    acq_function: AcquisitionFunction,
    q: int,
    choices: Tensor,
    max_batch_size: int = 2048,
    unique: bool = True,
    return_acq_values: bool = True,
    X_avoid: Tensor | None = None,
    inequality_constraints: Triples | None = None,
    *,
    progress: bool = False,
) -> tuple[Tensor, Any]:
    """Pick the best rows one after another, as BoTorch's `optimize_acqf_discrete` does.

    All rows are scored once. After each pick, only those that could still win are scored again.

    Args:
        acq_function: As in `optimize_acqf`.
        q: The number of rows to pick.
        choices: The `n x D` rows.
        max_batch_size: The most rows that are scored at once.
        unique: Pick no row twice, and none of `X_avoid`.
        return_acq_values: `False` returns `None` in place of the values.
        X_avoid: `k x D` points that are not picked.
        inequality_constraints: As in `optimize_acqf`.
        progress: Show progress bars, if the search takes more than two seconds.

    Returns:
        The `q x D` rows and their `q` values, each given the rows before it. With q = 1, the value
        has no dimension.

    Raises:
        ValueError: If a row is not finite, the width is not D, or fewer than q rows are left.

    Examples:
        >>> import r2bo
        >>> X = torch.cartesian_prod(*[torch.linspace(0, 1, 3, dtype=torch.double)] * 2)
        >>> bounds = X.new_tensor([[0, 0], [1, 1]])
        >>> model = r2bo.fit_model(X, torch.stack([X[:, 0], -X.sum(-1)], -1), bounds)
        >>> acqf = r2bo.qLogExpectedUtilityImprovement(model, X)
        >>> optimize_acqf_discrete(acqf, 4, torch.rand(10_000, 2, dtype=torch.double))[0].shape
        torch.Size([4, 2])
    """
    require_function(acq_function)
    q = checks.integer("q", q, high=checks.MAX_BATCH)
    size = checks.integer("max_batch_size", max_batch_size)
    choices = checks.tensor("choices", choices, "n x D", 2)
    acq_function._prepare("choices", choices[:size])
    like = acq_function._state.pending
    D = like.shape[1]
    checks.width("choices", choices, D, "input")
    rows = arguments.read_rows(D, inequality_constraints)
    avoided = choices[:0]
    if X_avoid is not None and unique:
        avoided = checks.tensor("X_avoid", X_avoid, "k x D", 2, allow_empty=True).to(choices)
        checks.width("X_avoid", avoided, D, "input")

    def bounds_of(X: Tensor) -> Tensor:
        bounds = upper_bounds(acq_function._current(), X.to(like))
        return bounds.where(arguments.meet(rows, X, tolerance=0.0).to(like.device), torch.nan)

    def pick(improvement: Improvement, picks: list[Tensor]) -> Tensor:
        improvement = improvement.as_log()
        if picks and improvement.weight and type(improvement.adjustment) is not VarianceAdjustment:
            greedy.forget()

        def score(places: Array) -> Array:
            X = choices[places.tolist()]
            values = improvement(X.to(like)[:, None]).cpu().numpy()
            return np.where(is_near(X, avoided, 0.0).cpu().numpy(), np.nan, values)

        place = greedy.best(score)
        if place is None:
            raise ValueError(
                f"choices must have q={q} rows that meet the constraints and are not in X_avoid, "
                f"got {len(picks)}"
            )
        if unique:
            greedy.close(place)
        return choices[place][None]

    with searching(acq_function, progress):
        bounds = torch.cat([bounds_of(X) for X in choices.split(size)])
        greedy = LazyGreedy(bounds.cpu().numpy(), size)
        X, values = in_turn(acq_function, q, pick)
    return X, values.squeeze(0) if return_acq_values else None
