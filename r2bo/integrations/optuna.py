"""r2bo as a sampler for Optuna."""

import json
import threading
import warnings
from typing import Any

import numpy as np
import torch

from r2bo._fitting.goals import Goals
from r2bo._lab.spaces import Choice, Domain, Real
from r2bo._lab.strategy import Observations, Progress, Request, Strategy, added_later, remote_from
from r2bo._support import checks
from r2bo._support.seeds import child_seed, resolve_seed
from r2bo._utilities.base import R2Utility, check_utility
from r2bo.integrations._branches import learn_whens
from r2bo.integrations._ranges import at_share, share_of, with_varying_range

try:
    from optuna import Study
    from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution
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
_SHARE = " (share)"  # in a suggestion, the suffix for a number's place in its range
_ATTRIBUTE_LENGTH = 1000  # some databases limit it, so the text is stored in pieces
_ATTEMPTS = 3  # at a suggestion, if other workers make theirs in the meantime


class R2Sampler(BaseSampler):
    """Suggests as `r2bo.Optimizer` does, after some space-filling trials.

    Running trials are pending points for all workers. Failed and pruned trials mark regions to
    avoid. For a parameter that only some trials have, it learns from the others where it applies.

    Args:
        utility: What to optimize, with its points in the objectives' own units and signs. The
            default aims at the whole front.
        seed: Fixes the suggestions.
        num_initial: The number of space-filling trials. The default is 2(D + 1), and at most 10.

    Raises:
        TypeError: If `utility` is no R2 utility.

    Examples:
        >>> import optuna
        >>> study = optuna.create_study(directions=["minimize"] * 2, sampler=R2Sampler(seed=0))
        >>> study.optimize(lambda trial: (x := trial.suggest_float("x", 0, 1), 1 - x), 6)
        >>> len(study.best_trials)
        6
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
        self._utility = utility
        self._seed = resolve_seed(seed)
        if num_initial is not None:
            self._num_initial = checks.integer("num_initial", num_initial, 0, checks.MAX_POINTS)
        self._context: Any = None  # what `_starts` were fitted to
        self._starts: dict[str, list[float]] = {}

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> Distributions:
        """Return the parameters that any complete trial has, each with its latest range.

        One whose range changes from trial to trial gets its value once that range is known.
        """
        left_out = with_varying_range(study.get_trials(deepcopy=False))
        latest = _latest(study).items()
        return {name: one for name, one in latest if not one.single() and name not in left_out}

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        proposal = _proposal(study._storage.get_trial_system_attrs(trial._trial_id))
        if param_name + _SHARE in proposal:
            return at_share(param_distribution, proposal[param_name + _SHARE])
        finished = sum(one.state.is_finished() for one in study.get_trials(deepcopy=False))
        known = _inputs(self.infer_relative_search_space(study, trial))
        num_initial = self._strategy(study).count_initial(Domain(known)) if known else 2
        if finished >= num_initial:
            warnings.warn(
                f"R2Sampler draws {param_name!r} at random. It models the parameters that a "
                "complete trial has had.",
                stacklevel=4,
            )
        sampler = RandomSampler(child_seed(self._seed, trial.number, *param_name.encode()))
        return sampler.sample_independent(study, trial, param_name, param_distribution)

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: Distributions
    ) -> dict[str, Any]:
        self._strategy(study).check(torch.zeros(0, device="cpu"))
        varying = with_varying_range(study.get_trials(deepcopy=False)) - search_space.keys()
        latest = _latest(study)
        shares = {name: FloatDistribution(0, 1) for name in latest if name in varying}
        if not search_space and not shares:
            return {}
        # A number that is now fixed may have varied, and the model must still know it.
        fixed = {k: v for k, v in latest.items() if v.single() and hasattr(v, "low")}
        modelled = search_space | fixed | shares
        with _LOCK:
            trials = _with_points(study, trial, modelled, varying)
            for _ in range(_ATTEMPTS):
                point = self._propose(study, trial, modelled, trials)
                num_seen = len(trials)
                trials = _with_points(study, trial, modelled, varying)
                if len(trials) == num_seen:
                    break
            for name, distribution in modelled.items():  # in case another range is asked for
                if hasattr(distribution, "low"):
                    point[name + _SHARE] = share_of(distribution, point[name])
            _store_proposal(study, trial, point)
        return {name: one.to_external_repr(point[name]) for name, one in search_space.items()}

    def _strategy(self, study: Study, num_constraints: int = 0) -> Strategy:
        maximize = [one == StudyDirection.MAXIMIZE for one in study.directions]
        goals = Goals.plain(maximize, num_constraints)
        return Strategy(
            goals=goals,
            utility=self._utility,
            schedule="auto",
            seed=self._seed,
            num_initial=self._num_initial,
        )

    def _propose(
        self,
        study: Study,
        trial: FrozenTrial,
        distributions: Distributions,
        trials: list[tuple[FrozenTrial, dict[str, float]]],
    ) -> dict[str, float]:
        M = len(study.directions)
        others = [other for other, _ in trials]
        is_done = np.array([other.state.is_finished() for other in others], bool)
        is_running = np.array([other.state == TrialState.RUNNING for other in others], bool)
        domain, values = _domain_and_values(distributions, trials)
        Y = _results([other for other in others if other.state.is_finished()], M)
        distances = domain.outside(values)
        is_remote = distances >= remote_from(distances[is_done], Y)
        domain = domain.spanning(values[~is_remote])

        strategy = self._strategy(study, num_constraints=Y.shape[1] - M)
        num_initial = strategy.count_initial(domain)
        data = _observations(domain, values[is_done], Y, num_initial)
        context = study.study_name, distributions
        if self._context != context:
            self._context = context
            self._starts = {}
        rounds = max(0, len(trials) - num_initial)
        pending = domain.encode(values[is_running])
        points, progress = strategy.ask(
            domain=domain,
            data=data.without(torch.from_numpy(is_remote[is_done])),
            pending=pending,
            closed=pending[:0],
            request=Request(1, domain),
            progress=Progress(num_sobol=trial.number, round=rounds, starts=self._starts),
        )
        self._starts = progress.starts

        # The objective may ask for a parameter that should not apply, so each gets a value.
        found = domain.decode(points)[0]
        spare = domain.drawn(trial.number, 1, self._seed)[0]
        point = np.where(np.isnan(found), spare, found)
        return dict(zip(distributions, point.tolist(), strict=True))


def _observations(
    domain: Domain, values: np.ndarray, Y: np.ndarray, num_initial: int
) -> Observations:
    """Take the finished trials' `n x K` values and their results."""
    return Observations(
        X=domain.encode(values),
        Y=torch.from_numpy(Y),
        noise=torch.from_numpy(np.nan * Y),
        valid=torch.from_numpy(domain.counts(values)),
        # A constraint that the study has gained is absent from all its earlier trials.
        unasked=torch.from_numpy(added_later(Y, np.ones(len(Y), bool))),
        searched=torch.from_numpy(np.arange(len(Y)) >= num_initial),
    )


def _domain_and_values(
    distributions: Distributions, trials: list[tuple[FrozenTrial, dict[str, float]]]
) -> tuple[Domain, np.ndarray]:
    """Return the domain that the trials show, and their `n x K` values in it.

    The complete trials teach where each parameter applies. That is then assumed of the others.
    """
    rows = [[point.get(name, np.nan) for name in distributions] for _, point in trials]
    values = np.reshape(rows, (-1, len(distributions)))
    inputs = _inputs(distributions)
    is_complete = np.array([trial.state == TrialState.COMPLETE for trial, _ in trials], bool)
    orders = [list(trial.params) for trial, _ in trials if trial.state == TrialState.COMPLETE]
    domain = Domain(inputs, whens=learn_whens(inputs, values[is_complete], orders))
    return domain, np.where(is_complete[:, None], values, domain.blanked(values))


def _latest(study: Study) -> Distributions:
    trials = study.get_trials(deepcopy=False)
    names = {name for one in trials if one.state == TrialState.COMPLETE for name in one.params}
    latest = {name: value for one in trials for name, value in one.distributions.items()}
    return {name: latest[name] for name in sorted(names)}


def _store_proposal(study: Study, trial: FrozenTrial, point: dict[str, float]) -> None:
    """Write the first piece last, so that no other worker reads only a part of the text."""
    text = json.dumps(point)
    for start in reversed(range(0, len(text), _ATTRIBUTE_LENGTH)):
        piece = text[start : start + _ATTRIBUTE_LENGTH]
        study._storage.set_trial_system_attr(trial._trial_id, f"{_PROPOSAL}:{start}", piece)


def _proposal(attributes: dict[str, Any]) -> dict[str, float]:
    """Return the suggestion in a trial's system attributes, which may be empty."""
    text = ""
    while piece := attributes.get(f"{_PROPOSAL}:{len(text)}"):
        text += piece
    return json.loads(text or "{}")


def _inputs(distributions: dict[str, Any]) -> dict[str, Any]:
    inputs: dict[str, Any] = {}
    for name, given in distributions.items():
        if isinstance(given, CategoricalDistribution):
            inputs[name] = Choice(list(range(len(given.choices))))
        else:
            inputs[name] = Real(given.low, given.high, log=given.log, step=given.step)
    return inputs


def _with_points(
    study: Study, current: FrozenTrial, distributions: Distributions, varying: set[str]
) -> list[tuple[FrozenTrial, dict[str, float]]]:
    """Return the other trials whose points are known, with those in Optuna's internal numbers.

    A complete trial has only the parameters that it asked for. Any other has the value proposed for
    those that it has not come to. The `varying` ones are shares of their ranges.
    """
    result = []
    for trial in study.get_trials(deepcopy=False):
        is_complete = trial.state == TrialState.COMPLETE
        is_offered = True
        point = {} if is_complete else _proposal(trial.system_attrs)
        has_proposal = bool(point)
        for name in trial.params.keys() & distributions.keys():
            if name in varying:
                point[name] = share_of(trial.distributions[name], trial.params[name])
                continue
            try:
                point[name] = distributions[name].to_internal_repr(trial.params[name])
            except ValueError:  # a choice that is no longer offered
                is_offered = False
        is_known = is_complete or has_proposal or point.keys() >= distributions.keys()
        if trial.number != current.number and is_offered and is_known:
            result.append((trial, point))
    return result


def _results(trials: list[FrozenTrial], M: int) -> np.ndarray:
    """Return the objectives, then the constraints. NaN is missing, and a row of it a failure."""
    complete = {
        row: trial for row, trial in enumerate(trials) if trial.state == TrialState.COMPLETE
    }
    constraints = {row: getattr(trial, "constraints", {}) for row, trial in complete.items()}
    names = sorted({name for given in constraints.values() for name in given})
    Y = np.full((len(trials), M + len(names)), np.nan)
    for row, trial in complete.items():
        Y[row] = [*trial.values, *(constraints[row].get(name, np.nan) for name in names)]
    is_objective = np.arange(Y.shape[1]) < M
    can_be_modelled = (~np.isnan(Y)).sum(0) >= 2
    return Y[:, is_objective | can_be_modelled]
