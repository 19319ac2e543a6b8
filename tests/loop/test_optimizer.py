import numpy as np
import pytest
import torch

import r2bo
from r2bo import Optimizer
from tests.helpers import UNIT_SQUARE, bowls, rand, tensor


def run(optimizer, f, rounds, q=1):
    for _ in range(rounds):
        X = optimizer.ask(q)
        optimizer.tell(X, f(X))
    return optimizer


def off_diagonal(X):
    return (X[:, 0] - X[:, 1]).abs()


def test_pending_points_are_remembered_and_told_in_any_order_and_form(device):
    optimizer = run(Optimizer(UNIT_SQUARE.to(device), 2, seed=0), bowls, 2, 4)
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
def test_results_that_are_missing_at_random_do_not_stop_progress(whole_rows):
    def f(X):
        return bowls(X).masked_fill(rand(len(X), 1 if whole_rows else 2) < 0.3, torch.nan)

    # One run's path turns on rounding, which differs between machines, so several are pooled.
    runs = [run(Optimizer(UNIT_SQUARE, 2, seed=seed), f, 30).X for seed in range(4)]
    assert off_diagonal(torch.cat([X[-10:] for X in runs])).median() < 0.05
    assert all(torch.pdist(X).min() > 1e-4 for X in runs)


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
        (lambda: Optimizer(UNIT_SQUARE, 2).tell([0, 0], [1, np.inf]), "Y must be finite or NaN"),
        (lambda: Optimizer(UNIT_SQUARE, 2).tell([0, np.nan], [1, 1]), "X must be finite"),
        (lambda: Optimizer(UNIT_SQUARE, 2).tell([0, 0], [1, 1, 1]), "Y must have 2 entries"),
        (lambda: Optimizer(UNIT_SQUARE, 2).tell(rand(3, 2), rand(2, 2)), "one row for each"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
