"""How hard a search was asked to try, and from which starts."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from r2bo._engine.improvement import Improvement
from r2bo._optim.box import Box
from r2bo._optim.handover import HandOver
from r2bo._optim.picks import Finish
from r2bo._search.climb import Effort
from r2bo._support import checks
from r2bo._support.seeds import child_seed, resolve_seed

# These options say how BoTorch splits its work or draws its starts, which has no meaning here.
_IGNORED_OPTIONS = {
    "alpha",
    "batch_limit",
    "eta",
    "init_batch_limit",
    "max_optimization_problem_aggregation_size",
    "n_burnin",
    "nonnegative",
    "sample_around_best",
    "sample_around_best_prob_perturb",
    "sample_around_best_sigma",
    "thinning",
}
_LEAST_RAW = 512  # they cost little beside the climb, and fewer often miss the best peak
_CLIMBS = 3  # the most for one pick: two with smoothed constraints, and the last


class Request(NamedTuple):
    """The arguments that BoTorch's searches share.

    Attributes:
        starts: The user's `k x q x D` starts, if any.
        draws_starts: Whether the search also draws starts of its own.
    """

    effort: Effort
    seed: int
    starts: Tensor | None
    draws_starts: bool

    @classmethod
    def read(
        cls,
        num_restarts: Any,
        raw_samples: Any,
        options: Mapping[str, Any] | None,
        starts: Tensor | None,
        D: int,
    ) -> Self:
        options = options or {}
        unknown = options.keys() - _IGNORED_OPTIONS - {"maxiter", "seed"}
        if unknown:
            raise HandOver(f"options has {', '.join(sorted(unknown))}")
        if raw_samples is None and starts is None:
            raise HandOver("neither raw_samples nor batch_initial_conditions is given")
        count = 0 if raw_samples is None else checks.integer("raw_samples", raw_samples)
        effort = Effort(
            restarts=checks.integer("num_restarts", num_restarts),
            raw_samples=max(count, _LEAST_RAW),
            steps=checks.integer("maxiter", options.get("maxiter", 200)),
        )
        checks.limit("raw_samples x inputs", effort.raw_samples * D, checks.MAX_TABLE)
        return cls(
            effort=effort,
            seed=resolve_seed(options.get("seed")),
            starts=starts,
            draws_starts=starts is None or (count > 0 and len(starts) < effort.restarts),
        )

    def with_timeout(self, timeout_sec: Any, num_searches: int) -> Self:
        """Share the time out among the climbs of so many searches for one point."""
        if timeout_sec is None or timeout_sec == math.inf:
            return self
        seconds = checks.number("timeout_sec", timeout_sec, -math.inf) / (_CLIMBS * num_searches)
        return self._replace(effort=self.effort._replace(seconds=seconds))

    def pick(
        self,
        boxes: Sequence[Box],
        finish: Finish,
        improvement: Improvement,
        picks: list[Tensor],
        taken: Tensor | None = None,
    ) -> Tensor:
        """Return the best `1 x D` point of all the boxes, after some earlier `picks`."""
        improvement = improvement.as_log()
        is_rounded = finish.function is not None  # so that a lesser maximum may win
        effort = self.effort._replace(several=is_rounded)
        found = []
        for number, box in enumerate(boxes):
            if self.draws_starts:
                seed = child_seed(self.seed, len(picks), number)
                maxima = box.maxima(improvement, effort, seed, taken)
                found.append(maxima[: None if is_rounded else 1, None])
            if self.starts is not None:
                found.append(box.climbed(improvement, self.starts, effort, taken))
        return finish.best(improvement, torch.cat(found))[1]
