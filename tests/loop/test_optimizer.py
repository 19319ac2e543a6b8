import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas
import pytest
import torch
from botorch.models import ModelListGP
from gpytorch import settings
from threadpoolctl import threadpool_info, threadpool_limits

import r2bo
from r2bo import Optimizer
from r2bo._fitting import Features, fit_outputs
from r2bo._fitting.standalone import to_model
from r2bo._lab.strategy import RULES
from tests.helpers import UNIT_SQUARE, bowls, hypervolume, rand, tensor


def run(optimizer, f, rounds, q=1):
    for _ in range(rounds):
        X = optimizer.ask(q)
        optimizer.tell(X, f(X))
    return optimizer


def test_pending_points_are_remembered_and_told_in_any_order_and_form(device):
    small = r2bo.HypervolumeUtility(num_samples=16)  # since the simulated device is slow
    optimizer = Optimizer(UNIT_SQUARE.to(device), 2, utility=small, seed=0, num_initial=8)
    run(optimizer, bowls, 2, 4)
    X = torch.cat([optimizer.ask(2), optimizer.ask(), optimizer.ask()])
    assert (
        X.device.type == device.type
        and torch.equal(optimizer.pending, X)
        and torch.pdist(X).min() > 0.01
    )
    optimizer.tell(X[2].tolist(), bowls(X[2]).tolist())
    optimizer.tell(X[:1].cpu().numpy().round(4), bowls(X[:1]).cpu().numpy())
    optimizer.tell([[0.123, 0.987]], [[-1, -1]])
    optimizer.abandon(X[3])
    assert torch.equal(optimizer.pending, X[1:2]) and len(optimizer.X) == 11
    with pytest.raises(ValueError, match="X must hold pending points"):
        optimizer.abandon(X[3])


def test_it_goes_on_with_sobol_points_until_results_come():
    X = Optimizer([[0, 10], [1, 20]], 2).ask(20)
    assert len(X.unique(dim=0)) == 20 and (X[:, 1] > 10).all() and (X[:, 1] < 20).all()


@pytest.mark.parametrize(
    "utility",
    [
        lambda s: None,
        lambda s: r2bo.HypervolumeUtility(-s, bounds=torch.stack([-s, 0 * s]).sort(0).values),
        lambda s: r2bo.IGDPlusUtility(tensor([[0.0, -0.5]]) * s),
        lambda s: r2bo.StandardR2Utility(
            0.1 * s, weights=r2bo.weights.RegionWeights(-0.1 * s, -0.2 * s)
        ),
    ],
)
def test_minimizing_a_negated_objective_changes_nothing(utility):
    runs = [
        run(
            Optimizer(UNIT_SQUARE, 2, utility=utility(s), maximize=(s > 0).tolist(), seed=0),
            lambda X, s=s: bowls(X) * s,
            10,
        )
        for s in (tensor([1.0, 1.0]), tensor([1.0, -1.0]))
    ]
    assert torch.equal(runs[0].X, runs[1].X)
    assert torch.equal(runs[0].pareto_Y * tensor([1, -1]), runs[1].pareto_Y)


def test_a_failing_region_is_kept_and_avoided():
    def f(X):
        return bowls(X).where(X[:, :1] < 0.6, torch.nan)

    optimizer = run(Optimizer(UNIT_SQUARE, 2, seed=0), f, 36)
    failed = optimizer.Y.isnan().all(-1)
    assert failed[-15:].sum() <= 5 and failed.sum() > 0
    assert torch.pdist(optimizer.X).min() > 1e-4 and not optimizer.pareto_Y.isnan().any()


@pytest.mark.parametrize("whole_rows", [False, True])
def test_results_that_are_missing_at_random_cost_no_more_than_their_share(whole_rows):
    """The reference is a run with no gaps, and as many complete results."""

    def f(X):
        return bowls(X).masked_fill(rand(len(X), 1 if whole_rows else 2) < 0.3, torch.nan)

    patchy = run(Optimizer(UNIT_SQUARE, 2, seed=0), f, 30)
    complete = patchy.Y[~patchy.Y.isnan().any(-1)]
    clean = run(Optimizer(UNIT_SQUARE, 2, seed=0), bowls, len(complete)).Y
    assert hypervolume(complete, [-0.8] * 2) > 0.97 * hypervolume(clean, [-0.8] * 2)
    assert torch.pdist(patchy.X).min() > 1e-4


@pytest.mark.parametrize("scale", [1.0, 1e-7])
def test_outcome_constraints_are_met(scale):
    def f(X):
        return torch.cat([bowls(X), scale * (0.7 - X[:, :1])], -1)

    optimizer = run(Optimizer(UNIT_SQUARE, 2, num_constraints=1, seed=0), f, 20)
    assert (optimizer.X[-10:, 0] > 0.69).all() and (optimizer.pareto_X[:, 0] >= 0.7).all()
    assert len(optimizer.pareto_X) >= 5


@pytest.mark.parametrize(
    "f",
    [
        lambda X: torch.zeros_like(X),
        lambda X: torch.stack([X[:, 0], 5 + 0 * X[:, 0]], -1),
        lambda X: (4 * bowls(X)).round(),
        lambda X: bowls(X) * X.new_tensor([1e-9, 1e9]) + X.new_tensor([0, 1e12]),
        lambda X: bowls(X, 1),
    ],
)
def test_awkward_objectives_in_single_precision_give_valid_points(f):
    optimizer = run(Optimizer(UNIT_SQUARE.float(), f(UNIT_SQUARE).shape[1], seed=0), f, 8, 2)
    X = optimizer.X
    assert X.dtype == torch.float32 and ((X >= 0) & (X <= 1)).all() and len(X.unique(dim=0)) >= 14


def test_a_seeded_run_leaves_the_global_generator_and_the_callers_tensors_alone():
    bounds, X = UNIT_SQUARE.clone(), rand(8, 2)
    optimizer, state = Optimizer(bounds, 2, seed=0), torch.get_rng_state()
    optimizer.tell(X, bowls(X))
    kept = X.clone()
    X.zero_(), bounds.zero_(), optimizer.ask().zero_(), optimizer.X.zero_()
    assert torch.equal(optimizer.X, kept) and optimizer.pending.sum() > 0
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Optimizer([[1, 0], [0, 1]], 2), "bounds must have each lower bound"),
        (lambda: Optimizer([[], []], 2), "bounds must be non-empty"),
        (lambda: Optimizer([[0], [np.inf]], 2), "bounds must be finite"),
        (lambda: Optimizer(UNIT_SQUARE, 2, maximize=[True]), "maximize must be"),
        (
            lambda: Optimizer(UNIT_SQUARE, 3, utility=r2bo.HypervolumeUtility([0, 0])),
            "ref_point must have 3",
        ),
        (lambda: Optimizer(UNIT_SQUARE, 2).ask(0), "q must be"),
        (lambda: Optimizer(UNIT_SQUARE, 2, num_initial=-1), "num_initial must be"),
        (lambda: Optimizer(UNIT_SQUARE, 2).tell([0, np.nan], [1, 1]), "X must be finite"),
        (lambda: Optimizer(UNIT_SQUARE, 2).tell([0, 0], [1, 1, 1]), "Y must have 2 entries"),
        (lambda: Optimizer(UNIT_SQUARE, 2).tell(rand(3, 2), rand(2, 2)), "one row for each"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_tables_are_matched_by_name_also_after_saving(tmp_path):
    optimizer = Optimizer([[0, 20], [1, 80]], 2)
    optimizer.tell(
        pandas.DataFrame({"a": [0.1], "t": [30]}), pandas.DataFrame({"gain": [1], "cost": [9]})
    )
    optimizer.save(tmp_path / "run.json")
    optimizer = Optimizer.load(tmp_path / "run.json")
    X, Y = (
        pandas.DataFrame({"t": [40, 50], "a": [0.2, 0.3]}),
        pandas.DataFrame({"cost": [8, 7], "gain": [2, 3]}),
    )
    optimizer.tell(X[:1], Y[:1])
    optimizer.tell(X.iloc[1], Y.iloc[1])
    optimizer.tell([X.iloc[0]], [Y.iloc[0]])
    assert optimizer.Y.tolist() == [[1, 9], [2, 8], [3, 7], [2, 8]]
    assert optimizer.X.tolist() == [[0.1, 30], [0.2, 40], [0.3, 50], [0.2, 40]]
    for results, message in (
        (Y.rename(columns={"cost": "price"}), "columns told before"),
        (Y[::-1], "rows in the order of X"),
        ((np.array([1, 2]), np.array([8, 7])), "rows or columns"),
    ):
        with pytest.raises(ValueError, match=message):
            optimizer.tell(X, results)
    assert len(optimizer.X) == 4


@pytest.mark.parametrize(
    "Y",
    [
        np.ma.array([[1.0, 2.0]], mask=[[False, True]]),
        [np.ma.array([1, 2], mask=[False, True])],
        [1.0, np.ma.masked],
        [1.0, pandas.NA],
        pandas.DataFrame({"a": [1], "b": [pandas.NA]}),
        pandas.DataFrame({"a": [1], "b": [None]}, dtype="Float64"),
    ],
)
def test_masked_entries_and_na_are_missing(Y):
    optimizer = Optimizer(UNIT_SQUARE, 2)
    optimizer.tell([0.5, 0.5], Y)
    assert optimizer.Y[0, 0] == 1 and optimizer.Y[0, 1].isnan()
    with pytest.raises(ValueError, match="X must be finite"):
        optimizer.tell(Y, [1, 2])


def test_a_point_far_outside_the_bounds_is_kept_with_a_warning(tmp_path):
    optimizer = Optimizer([[0, 20], [1, 80]], 2)
    optimizer.tell([1.02, 18], [0, 0])
    with pytest.warns(UserWarning, match="far outside") as caught:
        optimizer.tell([50, 0.5], [0, 0])
    assert "50 in input 0" in str(caught[0].message) and "0.5 in input 1" in str(caught[1].message)
    optimizer.save(tmp_path / "run.json")
    assert len(Optimizer.load(tmp_path / "run.json").X) == 2


class ThreeWeights(r2bo.weights.WeightDistribution):
    def forward(self, uniform):
        return uniform.new_ones(len(uniform), 3)


@pytest.mark.parametrize(
    ("utility", "message"),
    [
        (r2bo.StandardR2Utility(weights=r2bo.weights.RankedWeights([0, 1, 2])), "rank 2"),
        (r2bo.StandardR2Utility(weights=ThreeWeights()), "agree on J and M"),
        (
            r2bo.StandardR2Utility([0, 0], weights=r2bo.weights.RegionWeights([1, 1], [2, 2])),
            "better",
        ),
        (r2bo.R2Utility(lambda Y: Y.sum(-1)), "scalarization must map"),
        (r2bo.HypervolumeUtility(num_samples=2**20), "size limit"),
    ],
)
def test_a_utility_that_cannot_work_is_refused_by_the_first_result(utility, message):
    with pytest.raises(ValueError, match=message):
        Optimizer(UNIT_SQUARE, 2, utility=utility)
    calls = []
    with pytest.raises(ValueError) as caught:
        r2bo.optimize(lambda X: calls.append(X) or bowls(X), UNIT_SQUARE, 1, utility=utility)
    assert len(calls) <= 1
    assert not calls or "f returned" in caught.value.__notes__[-1]


def test_asking_in_two_threads_leaves_the_process_as_it_was():
    def state():
        pools = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
        hooks = warnings.showwarning, warnings._showwarnmsg_impl
        return (
            pools,
            list(warnings.filters),
            hooks,
            settings.fast_pred_var.on(),
            settings.debug.on(),
        )

    def work(seed):
        run(Optimizer(UNIT_SQUARE, 2, seed=seed), bowls, 14)

    work(0)
    with threadpool_limits(2, "blas"):
        before = state()
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(work, range(2)))
        assert state() == before and before[0]


def test_without_rules_a_pick_maximizes_the_papers_acquisition_function(monkeypatch):
    for rule in RULES.values():
        for step in ("prepare", "pick", "review"):
            monkeypatch.setattr(type(rule), step, lambda *_: pytest.fail("a rule was applied"))
    X, grid = rand(8, 2), rand(3000, 1, 2)
    gps = fit_outputs(Features.of(X), bowls(X).numpy(), np.full((8, 2), np.nan), False)[0]
    model = ModelListGP(*(to_model(gp, torch.from_numpy(gp.data.X)) for gp in gps))
    for schedule, weight in (("auto", 0.0), (None, 0.0), (lambda n: 1.0, 1.0)):
        optimizer = Optimizer(UNIT_SQUARE, 2, schedule=schedule, seed=0, rules=False)
        optimizer.tell(X, bowls(X))
        acqf = r2bo.qAdjustedExpectedUtilityImprovement(model, X, weight=weight, seed=0)
        assert acqf(optimizer.ask()) > 0.97 * acqf(grid).max()


def test_a_long_batch_stays_finite_with_an_exactly_linear_output():
    optimizer = Optimizer([[0] * 4, [1] * 4], 3, num_constraints=1, schedule=lambda n: 1.0, seed=0)
    X = rand(30, 4)
    optimizer.tell(X, torch.cat([bowls(X, 3), X[:, :1] - 0.7], 1))
    batch = optimizer.ask(30)
    assert torch.pdist(batch).min() > 1e-3 and (batch[:, 0] < 0.75).all()


def test_a_constraint_told_as_true_or_false_draws_one_warning():
    optimizer, X = r2bo.Optimizer(UNIT_SQUARE, 2, num_constraints=1), rand(12, 2)
    Y = torch.column_stack([X, torch.arange(12) % 2 == 0])
    with pytest.warns(UserWarning, match=r"columns \[2\] of Y have only been 0 and 1") as caught:
        for x, y in zip(X, Y, strict=True):
            optimizer.tell(x, y)
    assert len(caught) == 1
