import math
import pickle

import moocore
import numpy as np
import optuna
import pytest

import r2bo
from r2bo.integrations.optuna import R2Sampler


def study(utility=None, directions=("minimize", "maximize")):
    return optuna.create_study(directions=directions, sampler=R2Sampler(utility, seed=0))


def smooth(trial):
    x, y = trial.suggest_float("x", 0, 1), trial.suggest_float("y", -1, 1)
    return x**2 + y**2, x - y**2


def column(trials, name):
    return np.array([trial.params[name] for trial in trials])


def test_log_integer_and_categorical_parameters():
    def mixed(trial):
        loss = (math.log10(trial.suggest_float("rate", 1e-6, 1, log=True)) + 4) ** 2 / 8
        loss += (trial.suggest_int("layers", 1, 9, step=2) - 7) ** 2 / 20
        loss += math.log2(trial.suggest_int("width", 1, 256, log=True) / 16) ** 2 / 20
        loss += {"a": 1, None: 0, 3: 2}[trial.suggest_categorical("kind", ["a", None, 3])]
        x = trial.suggest_float("x", 0, 1, step=0.05) + trial.suggest_int("one", 0, 0)
        return x**2 + loss, x - loss

    one = study()
    one.optimize(mixed, 45)
    late = one.trials[-10:]
    assert (
        np.median(abs(np.log10(column(late, "rate")) + 4)) < 0.5
        and np.median(column(late, "layers")) == 7
    )
    assert sum(trial.params["kind"] is None for trial in late) >= 7


def test_targets_are_in_the_users_signs_and_the_seed_repeats():
    studies = [study(r2bo.IGDPlusUtility([[0.49, 0.7]])) for _ in range(2)]
    for one in studies:
        one.optimize(smooth, 16)
    assert [t.params for t in studies[0].trials] == [t.params for t in studies[1].trials]
    assert np.hypot(column(one.trials, "x") - 0.7, column(one.trials, "y")).min() < 0.03


def test_running_trials_are_not_suggested_again():
    one = study()
    one.optimize(smooth, 12)
    one.sampler = pickle.loads(pickle.dumps(one.sampler))
    running = [one.ask() for _ in range(4)]
    xs = [trial.suggest_float("x", 0, 1) for trial in running]
    assert np.diff(np.sort(xs)).min() > 0.01


def test_failed_pruned_and_infinite_trials():
    def fragile(trial):
        values = smooth(trial)
        if trial.number == 2:
            raise optuna.TrialPruned
        if trial.params["x"] > 0.6:
            raise OverflowError
        return (math.inf, 0.0) if trial.params["y"] < -0.8 else values

    one = study()
    one.optimize(fragile, 35, catch=[OverflowError])
    assert (column(one.trials[-12:], "x") > 0.6).sum() <= 4


@pytest.mark.filterwarnings("ignore:R2Sampler draws 'extra'")
def test_one_objective_threads_and_conditional_parameters():
    def branching(trial):
        x = trial.suggest_float("x", -1, 1)
        return (x - 0.3) ** 2 + (0 * trial.suggest_float("extra", 0, 1) if x < 0 else 0)

    one = study(directions=["minimize"])
    one.optimize(branching, 16, n_jobs=2)
    assert one.best_value < 1e-3


def test_a_utility_of_the_wrong_width_is_named():
    with pytest.raises(ValueError, match="ref_point must have 2 entries"):
        study(r2bo.HypervolumeUtility([0, 0, 0])).optimize(smooth, 2)


def test_a_region_that_is_pruned_before_all_parameters_are_asked_for_is_avoided():
    def early(trial):
        x = trial.suggest_float("x", 0, 1)
        if x > 0.8:
            raise optuna.TrialPruned
        y = trial.suggest_float("y", -1, 1)
        return x**2 + y**2, x - y**2

    one = study()
    one.optimize(early, 40)
    assert sum(trial.state.name == "PRUNED" for trial in one.trials) <= 14


def test_running_trials_are_pending_for_every_worker(tmp_path):
    storage = f"sqlite:///{tmp_path / 'study.db'}"
    options = {"study_name": "shared", "storage": storage, "load_if_exists": True}
    workers = [
        optuna.create_study(
            directions=["minimize", "maximize"], sampler=R2Sampler(seed=0), **options
        )
        for _ in range(2)
    ]
    workers[0].optimize(smooth, 12)
    xs = [worker.ask().suggest_float("x", 0, 1) for worker in workers * 2]
    assert np.diff(np.sort(xs)).min() > 0.01


@pytest.mark.parametrize(
    "violation", [lambda y: 0.6 - y, lambda y: 0.6 - y if y > -0.5 else math.inf]
)
def test_constraints_are_met(violation):
    def constrained(trial):
        values = smooth(trial)
        trial.set_constraint("y", violation(trial.params["y"]))
        return values

    one = study()
    one.optimize(constrained, 25)
    late = column(one.trials[-10:], "y")
    assert late.min() > 0.55 and np.median(late) < 0.65 and len(one.best_trials) >= 5


def test_earlier_trials_are_used_after_a_range_is_edited():
    def edited(trial, low, high):
        x, y = trial.suggest_float("x", low, high), trial.suggest_float("y", -1, 1)
        return x**2 + y**2, x - y**2

    one = study()
    one.optimize(lambda trial: edited(trial, 0, 1), 14)
    one.optimize(lambda trial: edited(trial, 0, 1.01), 6)
    assert np.median(abs(column(one.trials[-6:], "y"))) < 0.02
    one.optimize(lambda trial: edited(trial, 2, 3), 4)
    assert column(one.trials[-4:], "x").min() >= 2
    assert np.median(abs(column(one.trials[-4:], "y"))) < 0.02


@pytest.mark.filterwarnings("ignore:R2Sampler draws")
def test_conditional_parameters_are_modelled():
    def branching(trial):
        x = trial.suggest_float("x", 0, 1)
        if trial.suggest_categorical("kind", ["plain", "deep"]) == "plain":
            loss = 0.3 + trial.suggest_float("ridge", 0, 1)
        else:
            loss = (math.log10(trial.suggest_float("rate", 1e-5, 1, log=True)) + 4) ** 2 / 8
            if trial.suggest_int("layers", 1, 4) > 2:
                loss += (trial.suggest_float("drop", 0, 1) - 0.8) ** 2
            else:
                loss += 0.2
        return x**2 + loss, x - loss

    one = study()
    one.optimize(branching, 50)
    late = [trial for trial in one.trials[-12:] if "drop" in trial.params]
    assert len(late) >= 9 and np.median(abs(np.log10(column(late, "rate")) + 4)) < 0.3
    assert np.median(abs(column(late, "drop") - 0.8)) < 0.1


@pytest.mark.parametrize(("low", "high"), [(60, 80), (80, 80)])
def test_trials_outside_a_narrowed_range_inform_the_model_and_are_not_achieved(low, high):
    def heated(trial, low=60, high=100):
        x, heat = trial.suggest_float("x", 0, 1), trial.suggest_float("heat", low, high)
        return x**2, x + heat / 10

    one = study()
    one.optimize(heated, 16)
    one.enqueue_trial({"x": 0.5, "heat": high})
    one.optimize(lambda trial: heated(trial, low, high), 7)
    late = one.trials[-6:]
    assert column(late, "heat").min() > 79.5 and np.diff(np.sort(column(late, "x"))).min() > 0.03


def test_a_conditional_study_goes_on_after_a_number_is_fixed():
    def objective(trial, low, high):
        x, kind = trial.suggest_float("x", low, high), trial.suggest_categorical("k", ["a", "b"])
        z = trial.suggest_float("z", 0, 1) if kind == "a" else 0.5
        return x + z, z - x

    one = study()
    one.optimize(lambda trial: objective(trial, 0, 1), 8)
    one.optimize(lambda trial: objective(trial, 0.5, 0.5), 3)
    assert [trial.state.name for trial in one.trials] == ["COMPLETE"] * 11


@pytest.mark.parametrize("kind", ["branch", "continuous"])
def test_a_number_whose_range_depends_on_others_is_optimized(kind):
    def objective(trial):
        w = trial.suggest_float("w", 0, 1)
        low = 10 ** (-5 * w)
        if kind == "branch":
            low = {"adam": 1e-5, "sgd": 1e-2}[trial.suggest_categorical("opt", ["adam", "sgd"])]
        rate = trial.suggest_float("rate", low, 100 * low, log=True)
        trial.set_user_attr("gap", gap := abs(math.log10(rate / low) / 2 - 0.3))
        return 4 * gap**2 + w, -4 * gap**2 - (1 - w) ** 2

    one = study()
    one.optimize(objective, 22)
    assert np.median([trial.user_attrs["gap"] for trial in one.trials[-8:]]) < 0.05


def test_a_study_does_as_well_after_zooming_in_as_a_new_one():
    def objective(trial, width):
        x, y = (trial.suggest_float(name, -width, width) for name in "xy")
        return x**2 + (y - 0.2) ** 2, (x - 0.3) ** 2 + y**2

    zoomed, fresh = (study(directions=["minimize"] * 2) for _ in range(2))
    zoomed.optimize(lambda trial: objective(trial, 500), 12)
    volumes = []
    for one in (zoomed, fresh):
        one.optimize(lambda trial: objective(trial, 1), 20)
        volumes.append(moocore.hypervolume([trial.values for trial in one.trials], [0.3, 0.3]))
    assert volumes[0] > 0.95 * volumes[1]
