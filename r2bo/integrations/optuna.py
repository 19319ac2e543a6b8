"""r2bo as a sampler for Optuna."""

import contextlib
import json
import threading
import warnings
from typing import Any

import numpy as np
import torch

from r2bo import _checks
from r2bo._goals import Goals
from r2bo._random import child_seed, resolve_seed
from r2bo._spaces import Choice, Domain, Real
from r2bo._strategy import Observations, Progress, Strategy
from r2bo._utilities import R2Utility, check_utility

try:
    from optuna import Study
    from optuna.distributions import BaseDistribution, CategoricalDistribution
    from optuna.samplers import BaseSampler, RandomSampler
    from optuna.study import StudyDirection
    from optuna.trial import FrozenTrial, TrialState
except ImportError as error:
    raise ImportError(
        "r2bo.integrations.optuna needs Optuna: install r2bo's extra, [optuna]"
    ) from error

__all__ = ["R2Sampler"]

Distributions = dict[str, BaseDistribution]
_LOCK = threading.Lock()  # with n_jobs > 1, each suggestion must see the ones before it
_PROPOSAL = "r2bo:proposal"  # the system attributes that hold a trial's suggestion, as JSON
_ATTRIBUTE_LENGTH = 1000  # some databases limit it, so the text is stored in pieces
_ATTEMPTS = 3  # at a suggestion, if other workers make theirs in the meantime


class R2Sampler(BaseSampler):
    """Suggests as `r2bo.Optimizer` does, after some space-filling trials.

    Running trials are pending points for all workers. Failed and pruned trials mark regions to
    avoid. A parameter that only some trials have is sampled at random, with a warning.

    Args:
        utility: What to optimize, with its points in the objectives' own units and signs. The
            default aims at the whole front.
        seed: Fixes the suggestions.
        num_initial: The number of space-filling trials. The default is 2(D + 1), and at most 10.
    """

    _num_initial: int | None = None  # a sampler that an earlier release pickled has none

    def __init__(
        self,
        utility: R2Utility | None = None,
        seed: int | None = None,
        *,
        num_initial: int | None = None,
    ) -> None:
        check_utility(utility, optional=True)
        self._utility, self._seed = utility, resolve_seed(seed)
        if num_initial is not None:
            self._num_initial = _checks.integer("num_initial", num_initial, 0, _checks.MAX_POINTS)
        self._context: Any = None  # what `_starts` were fitted to
        self._starts: dict[str, list[float]] = {}

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> Distributions:
        """Return the parameters that all complete trials have, each with its latest range."""
        trials = study.get_trials(deepcopy=False)
        complete = [set(one.params) for one in trials if one.state == TrialState.COMPLETE]
        latest = {name: value for one in trials for name, value in one.distributions.items()}
        names = sorted(set.intersection(*complete)) if complete else []
        return {name: latest[name] for name in names if not latest[name].single()}

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        finished = sum(one.state.is_finished() for one in study.get_trials(deepcopy=False))
        domain = _domain(self.infer_relative_search_space(study, trial))
        if finished >= self._strategy(study).count_initial(domain):
            warnings.warn(
                f"R2Sampler draws {param_name!r} at random. It models the parameters that all "
                "complete trials have, within their ranges so far.",
                stacklevel=4,
            )
        sampler = RandomSampler(child_seed(self._seed, trial.number, *param_name.encode()))
        return sampler.sample_independent(study, trial, param_name, param_distribution)

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: Distributions
    ) -> dict[str, Any]:
        self._strategy(study).check(torch.zeros(0, device="cpu"))
        if not search_space:
            return {}
        with _LOCK:
            trials = _with_points(study, trial, search_space)
            for _ in range(_ATTEMPTS):
                point = self._propose(study, trial, search_space, trials)
                seen, trials = trials, _with_points(study, trial, search_space)
                if len(trials) == len(seen):
                    break
            text = json.dumps(point)
            for start in reversed(range(0, len(text), _ATTRIBUTE_LENGTH)):  # the first piece last
                key, piece = f"{_PROPOSAL}:{start}", text[start : start + _ATTRIBUTE_LENGTH]
                study._storage.set_trial_system_attr(trial._trial_id, key, piece)
        return {name: search_space[name].to_external_repr(value) for name, value in point.items()}

    def _strategy(self, study: Study, num_constraints: int = 0) -> Strategy:
        maximize = [one == StudyDirection.MAXIMIZE for one in study.directions]
        goals = Goals.plain(maximize, num_constraints)
        return Strategy(goals, self._utility, "auto", self._seed, True, self._num_initial)

    def _propose(
        self,
        study: Study,
        trial: FrozenTrial,
        distributions: Distributions,
        trials: list[tuple[FrozenTrial, dict[str, float]]],
    ) -> dict[str, float]:
        domain, M = _domain(distributions), len(study.directions)

        def encoded(points: list[dict[str, float]]) -> torch.Tensor:
            rows = [[point[name] for name in distributions] for point in points]
            return domain.encode(np.reshape(rows, (-1, len(distributions))))

        done = [(one, point) for one, point in trials if one.state.is_finished()]
        pending = encoded([point for one, point in trials if one.state == TrialState.RUNNING])
        Y = torch.from_numpy(_results([one for one, _ in done], M))
        data, strategy = (
            Observations(encoded([p for _, p in done]), Y),
            self._strategy(study, Y.shape[1] - M),
        )
        if self._context != (context := (study.study_name, distributions)):
            self._context, self._starts = context, {}
        rounds = max(0, len(trials) - strategy.count_initial(domain))
        progress = Progress(trial.number, rounds, self._starts)
        points, (_, _, self._starts) = strategy.ask(domain, data, pending, pending[:0], 1, progress)
        return dict(zip(distributions, domain.decode(points)[0].tolist(), strict=True))


def _domain(distributions: dict[str, Any]) -> Domain:
    return Domain(
        {
            name: Choice(list(range(len(one.choices))))
            if isinstance(one, CategoricalDistribution)
            else Real(one.low, one.high, one.log, one.step)
            for name, one in distributions.items()
        }
    )


def _with_points(
    study: Study, current: FrozenTrial, distributions: Distributions
) -> list[tuple[FrozenTrial, dict[str, float]]]:
    """Return the other trials whose points are known, with those in Optuna's internal numbers.

    A trial that has not asked for a parameter, or ended before it did, has the value proposed.
    """
    result = []
    for trial in study.get_trials(deepcopy=False):
        text = ""
        while piece := trial.system_attrs.get(f"{_PROPOSAL}:{len(text)}"):
            text += piece
        point = json.loads(text or "{}")
        for name in trial.params.keys() & distributions.keys():
            with contextlib.suppress(ValueError):  # a choice that is no longer offered
                point.pop(name, None)
                point[name] = distributions[name].to_internal_repr(trial.params[name])
        if trial.number != current.number and point.keys() >= distributions.keys():
            result.append((trial, point))
    return result


def _results(trials: list[FrozenTrial], M: int) -> np.ndarray:
    """Return the objectives, then the constraints. NaN is missing, and a row of it a failure."""
    complete = [trial.state == TrialState.COMPLETE for trial in trials]
    given = [
        getattr(t, "constraints", {}) if ok else {} for t, ok in zip(trials, complete, strict=True)
    ]
    names = sorted({name for one in given for name in one})
    Y = np.full((len(trials), M + len(names)), np.nan)
    for index in np.flatnonzero(complete):
        Y[index] = *trials[index].values, *(given[index].get(name, np.nan) for name in names)
    return Y[:, (np.arange(Y.shape[1]) < M) | ((~np.isnan(Y)).sum(0) >= 2)]
