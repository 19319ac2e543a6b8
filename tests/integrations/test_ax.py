import numpy as np
import pytest
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig

import r2bo
from r2bo.integrations.ax import generation_strategy


def start(objective, utility=None, **options):
    client = Client(random_seed=0)
    client.configure_experiment(
        [RangeParameterConfig(name, bounds=(0.0, 1.0), parameter_type="float") for name in "xy"]
    )
    client.configure_optimization(objective, **options)
    client.set_generation_strategy(generation_strategy(utility, num_initial=8, seed=0))
    return client


def metrics(x, y):
    """The front is y = 0.5, from the best yield at x = 1 to the lowest cost at x = 0."""
    return {
        "yield_": 1e-3 * (x - (y - 0.5) ** 2),
        "cost": 5000 + 1000 * (x**2 + (y - 0.5) ** 2),
        "heat": 300 + 100 * x,
    }


def run(client, batches, f=metrics, **options):
    points = []
    for size in batches:
        trials = client.get_next_trials(size)
        assert len(trials) == size
        for index, point in trials.items():
            client.complete_trial(index, f(**point), **options)
            points.append([point["x"], point["y"]])
    return np.array(points)


@pytest.mark.filterwarnings("ignore:Negative variance")  # in Ax's own predicted front
def test_minimized_objectives_thresholds_constraints_and_batches():
    client = start(
        "yield_, -cost", outcome_constraints=["heat >= 330", "cost <= 5500", "yield_ >= 0"]
    )
    picks = run(client, [8, 3, 2])[8:]
    assert (picks[:, 0] > 0.28).all() and (picks[:, 0] < 0.73).all()
    assert np.median(abs(picks[:, 1] - 0.5)) < 0.1 and np.diff(np.sort(picks[:, 0])).min() > 0.005
    assert len(client.get_pareto_frontier()) >= 3


def test_targets_are_in_the_users_units_and_survive_saving(tmp_path):
    target = metrics(0.8, 0.5)
    utility = r2bo.IGDPlusUtility(
        [[target["yield_"], target["cost"]]], bounds=[[0, 5000], [1e-3, 6000]]
    )
    client = start("yield_, -cost", utility)
    run(client, [8, 1])
    client.save_to_json_file(str(tmp_path / "experiment.json"))
    picks = run(Client.load_from_json_file(str(tmp_path / "experiment.json")), [1, 1])
    assert abs(picks - [0.8, 0.5]).max(1).min() < 0.08


def test_with_no_feasible_trial_the_pick_is_feasible():
    client = start("yield_, -cost", outcome_constraints=["heat >= 398"])
    points = run(client, [8, 1])
    assert points[:8, 0].max() < 0.98 < points[8, 0]


def test_six_objectives_with_one_threshold():
    def six(x, y):
        return {f"m{m}": (x - m / 5) ** 2 + (y - 0.5) ** 2 for m in range(6)}

    client = start(", ".join(f"-m{m}" for m in range(6)), outcome_constraints=["m0 <= 0.25"])
    picks = run(client, [8, 2], six)[8:]
    assert (picks[:, 0] < 0.52).all() and (abs(picks[:, 1] - 0.5) < 0.2).all()


def test_a_users_own_utility_is_refused_at_once():
    with pytest.raises(TypeError, match="r2bo's own classes"):
        generation_strategy(r2bo.R2Utility(lambda Y: Y))


@pytest.mark.parametrize("direct", [False, True])
def test_thresholds_hold_in_the_metrics_own_units_whatever_the_weights(direct, monkeypatch):
    def two(x, y):
        return {"a": 10 + x - (y - 0.5) ** 2, "b": 5 + x**2 + (y - 0.5) ** 2}

    client, built = start("2*a, -0.1*b", outcome_constraints=["a >= 10.5", "b <= 5.8"]), []
    if direct:  # Ax's own acquisition class, which passes the thresholds as `ref_point`
        keywords = (
            client._generation_strategy.nodes_by_name["MBM"].generator_specs[0].generator_kwargs
        )
        del keywords["acquisition_class"], keywords["botorch_acqf_options"]
    resolve = r2bo.HypervolumeUtility.resolve
    monkeypatch.setattr(
        r2bo.HypervolumeUtility,
        "resolve",
        lambda self, *rest: built.append(self) or resolve(self, *rest),
    )
    picks = run(client, [8, 2], two)[8:]
    assert built[-1].ref_point.tolist() == pytest.approx([21, -0.58])
    assert (picks[:, 0] > 0.5).all() and (picks[:, 0] < 0.9).all()


def test_a_utility_of_the_wrong_width_is_refused_at_the_first_trial():
    utility = r2bo.StandardR2Utility(weights=r2bo.weights.RankedWeights([0, 1, 2]))
    with pytest.raises(ValueError, match="order must rank 2"):
        start("yield_, -cost", utility).get_next_trials(1)


@pytest.mark.parametrize(("value", "step"), [(1e300, None), (np.inf, None), (1e9, 5)])
def test_a_penalty_does_not_blind_the_model_and_stays_in_the_data(value, step):
    def f(x, y):
        return metrics(x, y) | ({"cost": value} if x > 0.85 else {})

    client = start("yield_, -cost")
    picks = run(client, [8, 1, 1, 1], f, progression=step)[8:]
    assert np.median(abs(picks[:, 1] - 0.5)) < 0.1 and client.summarize().cost.max() == value
