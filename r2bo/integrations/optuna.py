"""r2bo as a sampler for Optuna."""

import threading
from typing import Any

import numpy as np
import torch

from r2bo._loop.suggest import can_model, suggest
from r2bo._loop.surrogate import Starts
from r2bo._random import child_seed, resolve_seed, sobol
from r2bo._utilities import R2Utility
from r2bo._utilities.base import check_utility

try:
    from optuna import Study
    from optuna.distributions import BaseDistribution
    from optuna.samplers import BaseSampler, RandomSampler
    from optuna.search_space import intersection_search_space
    from optuna.study import StudyDirection
    from optuna.trial import FrozenTrial, TrialState

    from r2bo.integrations._encoding import Encoding
except ImportError as error:
    raise ImportError(
        "r2bo.integrations.optuna needs Optuna: install r2bo's extra, [optuna]"
    ) from error

__all__ = ["R2Sampler"]

_LOCK = threading.Lock()  # with n_jobs > 1, each suggestion must see the ones before it
_FINISHED = (TrialState.COMPLETE, TrialState.FAIL, TrialState.PRUNED)


class R2Sampler(BaseSampler):
    """Suggests as `r2bo.Optimizer` does, after 2(D + 1) space-filling trials.

    Running trials are pending points. Failed and pruned trials mark regions to avoid. A parameter
    that only some trials have is sampled at random.

    Args:
        utility: What to optimize, with its points in the objectives' own units and signs. The
            default aims at the whole front.
        seed: Fixes the suggestions.
    """

    def __init__(self, utility: R2Utility | None = None, seed: int | None = None) -> None:
        check_utility(utility, optional=True)
        self._utility, self._seed = utility, resolve_seed(seed)
        self._proposals: dict[tuple[str, int], dict[str, Any]] = {}  # those of running trials
        self._context: Any = None  # what `_starts` were fitted to
        self._starts: Starts = {}

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        space = intersection_search_space(study.get_trials(deepcopy=False))
        return {name: one for name, one in space.items() if not one.single()}

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        sampler = RandomSampler(child_seed(self._seed, trial.number, *param_name.encode()))
        return sampler.sample_independent(study, trial, param_name, param_distribution)

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        if self._utility is not None:
            self._utility._check_widths(len(study.directions))
        if not search_space:
            return {}
        with _LOCK:
            proposal = self._propose(study, trial.number, search_space)
            self._proposals[study.study_name, trial.number] = proposal
        return proposal

    def after_trial(self, study: Study, trial: FrozenTrial, state: TrialState, values: Any) -> None:
        self._proposals.pop((study.study_name, trial.number), None)

    def _propose(
        self, study: Study, number: int, space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        encoding, M = Encoding(space), len(study.directions)
        done, values, running = [], [], []
        for trial in study.get_trials(deepcopy=False):
            known = {
                k: v for k, v in trial.params.items() if trial.distributions[k] == space.get(k)
            }
            known = self._proposals.get((study.study_name, trial.number), {}) | known
            if trial.number == number or not known.keys() >= space.keys():
                continue
            if trial.state in _FINISHED:
                done.append(known)
                values.append(trial.values if trial.state == TrialState.COMPLETE else [np.nan] * M)
            elif trial.state == TrialState.RUNNING:
                running.append(known)
        signs = np.array([1.0 if d == StudyDirection.MAXIMIZE else -1.0 for d in study.directions])
        Y = torch.from_numpy(_clipped(np.array(values, dtype=float).reshape(-1, M) * signs))
        round_ = len(done) + len(running) - 2 * (len(space) + 1) + 1
        if round_ < 1 or not can_model(Y):
            return encoding.decode(sobol(number + 1, encoding.width, self._seed)[-1])
        if self._context != (context := (study.study_name, space)):
            self._context, self._starts = context, {}
        X, self._starts = suggest(
            torch.from_numpy(encoding.encode(done)),
            Y,
            M,
            torch.from_numpy(encoding.encode(running)),
            1,
            utility=None
            if self._utility is None
            else self._utility._flipped(torch.from_numpy(signs)),
            weight=None,
            starts=self._starts,
            round_=round_,
            seed=self._seed,
            grid=encoding.grid,
        )
        return encoding.decode(X[0].numpy())


def _clipped(Y: np.ndarray) -> np.ndarray:
    """Replace infinite values, which Optuna allows, by their objective's finite extremes."""
    finite = np.isfinite(Y)
    low, high = Y.min(0, where=finite, initial=np.inf), Y.max(0, where=finite, initial=-np.inf)
    return np.where(finite.any(0), Y.clip(low, high), np.nan)
