"""`r2bo.optimize_acqf`, against BoTorch's search and a dense sample."""

import botorch.optim
import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models.transforms import Normalize
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import optimize

import r2bo
from r2bo._engine.backends.numba.compiled_repulsion import repel
from r2bo._engine.backends.torch import repulsion
from r2bo._search.climb import Effort, climb
from tests.helpers import CLASSES, UNIT_SQUARE, LogEUI, data, general, gp, rand, sampler, tensor

SEARCH = {"num_restarts": 8, "raw_samples": 256}
CUBE = tensor([[0, 0, 0], [1, 1, 1]])


def built(kind=LogEUI, D=3, **options):
    X, Y = data(12, D)
    return kind(gp(X, Y), X, **options)


@pytest.mark.parametrize("kind", CLASSES)
@pytest.mark.parametrize(("q", "sequential"), [(1, False), (1, True), (3, False), (3, True)])
def test_results_are_shaped_as_botorch_s_and_as_good(kind, q, sequential):
    acqf = built(kind)
    X, value = r2bo.optimize_acqf(acqf, CUBE, q, **SEARCH, sequential=sequential)
    theirs = botorch.optim.optimize_acqf(acqf, CUBE, q, **SEARCH, sequential=sequential)
    assert (X.shape, value.shape) == (theirs[0].shape, theirs[1].shape)
    assert not X.requires_grad
    total, rival = (
        one.exp() if "Log" in kind.__name__ else one for one in map(acqf, (X, theirs[0]))
    )
    assert total >= 0.98 * rival
    torch.testing.assert_close(value.view(-1)[0], acqf(X[:1] if sequential else X)[0])


def test_the_search_runs_where_numpy_counts_in_32_bits(monkeypatch):
    """As NumPy 1 does on Windows. Compiled code takes only its declared integers."""
    acqf = built()
    arguments = acqf, CUBE, 2, 8, 256, {"seed": 0}
    expected = r2bo.optimize_acqf(*arguments)
    arange = np.arange

    def narrow(*ends, dtype=None):
        result = arange(*ends, dtype=dtype)
        return result.astype(np.int32) if dtype is None and result.dtype.kind == "i" else result

    monkeypatch.setattr(np, "arange", narrow)
    torch.testing.assert_close(r2bo.optimize_acqf(*arguments), expected, rtol=0, atol=0)


def test_sequential_values_add_up_to_the_batch_s():
    acqf = built(r2bo.qExpectedUtilityImprovement)
    X, values = r2bo.optimize_acqf(acqf, CUBE, 4, **SEARCH, sequential=True)
    assert values.sum().item() == pytest.approx(acqf(X).item(), rel=1e-3)


@pytest.mark.parametrize("dtype", [torch.double, torch.float])
@pytest.mark.filterwarnings("ignore:.*double precision")
def test_bounds_in_any_units_and_fixed_features(dtype):
    X, Y = (one.to(dtype) for one in data(12, 3))
    bounds = tensor([[1e3, -1e-4, 5], [9e3, 1e-4, 6]]).to(dtype)
    X = bounds[0].lerp(bounds[1], X)
    acqf = LogEUI(gp(X, Y, input_transform=Normalize(3, bounds=bounds)), X)
    before = bounds.clone()
    best, value = r2bo.optimize_acqf(acqf, bounds, 1, **SEARCH, fixed_features={-1: 5.25})
    dense = bounds[0].lerp(bounds[1], rand(4000, 1, 3).to(dtype))
    dense[..., 2] = 5.25
    assert best.dtype == dtype
    assert best[0, 2] == 5.25
    assert value >= acqf(dense).max() - 0.01
    assert torch.equal(bounds, before)


def test_linear_constraints():
    acqf, both = built(), torch.tensor([0, 1])
    X, _ = r2bo.optimize_acqf(
        acqf,
        CUBE,
        2,
        **SEARCH,
        inequality_constraints=[(both, tensor([1, -1]), 0.2)],
        equality_constraints=[(torch.arange(3), tensor([1, 1, 1]), 1.0)],
    )
    torch.testing.assert_close(X.sum(1), tensor([1, 1]))
    assert (X[:, 0] - X[:, 1] >= 0.2 - 1e-9).all()
    dense = torch.distributions.Dirichlet(tensor([1, 1, 1])).sample((4000,))
    assert acqf(X[:1]) >= acqf(dense[dense[:, 0] - dense[:, 1] >= 0.2, None]).max() - 0.02
    with pytest.raises(ValueError, match="constraints"):
        r2bo.optimize_acqf(acqf, CUBE, 1, **SEARCH, equality_constraints=[(both, CUBE[1, :2], 3.0)])


def test_pending_points_count_and_stay():
    acqf = built()
    first = r2bo.optimize_acqf(acqf, CUBE, 1, **SEARCH)[0]
    acqf.set_X_pending(first)
    others = r2bo.optimize_acqf(acqf, CUBE, 2, **SEARCH, sequential=True)[0]
    assert torch.cdist(first, others).min() > 0.02
    assert torch.equal(acqf.X_pending, first)


@pytest.mark.filterwarnings("ignore:.*general path")
@pytest.mark.parametrize("path", ["general", "torch", "constrained"])
def test_the_other_paths(path):
    X, Y = data(10, 2, 3 if path == "constrained" else 2)
    options = {
        "general": {},
        "torch": {"fused": False},
        "constrained": {
            "constraints": [lambda Z: Z[..., 2] - Y[:, 2].median()],
            "objective": botorch.acquisition.multi_objective.IdentityMCMultiOutputObjective([0, 1]),
        },
    }[path]
    acqf = LogEUI(general(gp(X, Y)) if path == "general" else gp(X, Y), X, **options)
    best, value = r2bo.optimize_acqf(acqf, UNIT_SQUARE, 1, 4, 64)
    assert value >= acqf(rand(300, 1, 2)).max() - 0.02
    assert acqf(r2bo.optimize_acqf(acqf, UNIT_SQUARE, 2, 2, 32, {"maxiter": 5})[0]) > acqf(best)


def test_a_long_batch_is_as_good_as_one_picked_point_by_point():
    acqf, single = built(r2bo.qExpectedUtilityImprovement), CUBE[:0]
    X = r2bo.optimize_acqf(acqf, CUBE, 30, **SEARCH)[0]
    for _ in range(30):
        single = torch.cat([single, r2bo.optimize_acqf(acqf, CUBE, 1, **SEARCH)[0]])
        acqf.set_X_pending(single)
    # The function's own samples flatter the points that were picked one at a time on those.
    judge = type(acqf)(acqf.model, acqf.X_baseline, acqf.utility, sampler=sampler(2048, 5))
    assert len(X.unique(dim=0)) == 30
    assert judge(X) >= 0.98 * judge(single)


@pytest.mark.parametrize(
    ("foreign", "options"),
    [(True, {}), (False, {"return_best_only": False}), (False, {"options": {"method": "SLSQP"}})],
)
def test_the_rest_goes_to_botorch(foreign, options):
    X, Y = data(8)
    acqf = LogExpectedImprovement(gp(X, Y[:, :1]), 0.0) if foreign else built(D=2)
    results = []
    for search in (r2bo.optimize_acqf, botorch.optim.optimize_acqf):
        torch.manual_seed(1)
        results.append(search(acqf, UNIT_SQUARE, 1, 2, 16, **options))
    torch.testing.assert_close(*results)


def test_a_seed_repeats_the_result():
    acqf = built()
    first, second = (r2bo.optimize_acqf(acqf, CUBE, 2, 4, 32, {"seed": 3})[0] for _ in range(2))
    assert torch.equal(first, second)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("q", 0),
        ("raw_samples", 10**9),
        ("bounds", UNIT_SQUARE),
        ("bounds", CUBE.flip(0)),
        ("fixed_features", {7: 0.0}),
    ],
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        r2bo.optimize_acqf(built(), **{"bounds": CUBE, "q": 1, **SEARCH, name: value})


@pytest.mark.parametrize("progress", [False, True])
def test_progress_is_shown_only_if_asked_for(progress, monkeypatch, capsys):
    monkeypatch.setattr("r2bo._support.progress._DELAY", 0.0)
    r2bo.optimize_acqf(built(), CUBE, 3, **SEARCH, progress=progress)
    assert ("3/3" in capsys.readouterr().err) == progress


@given(st.integers(0, 1000))
@example(217)  # a quasi-Newton step meets a bound
def test_a_climb_ends_at_the_top_of_a_quadratic_in_the_cube(seed):
    rng = np.random.default_rng(seed)
    A, top = rng.standard_normal((12, 5)) * 3, rng.uniform(-0.3, 1.3, 5)

    class Quadratic:
        def slopes(self, X):
            residuals = (X[:, 0] - top) @ A.T
            return -np.square(residuals).sum(1), -2 * (residuals @ A)[:, None]

    values = climb(Quadratic().slopes, torch.from_numpy(rng.random((4, 1, 5))), Effort(steps=200))[
        1
    ]
    assert values.max() >= -2 * optimize.lsq_linear(A, A @ top, (0, 1), "bvls").cost - 0.01


def test_the_compiled_repulsion_matches_torch():
    X, idle, ranges = (0.1 * rand(5, 3, 2)).requires_grad_(), 0.1 * rand(4, 2), tensor([1, 2])
    stuck = tensor([1, 0, 1, 0, 1])
    expected = repulsion.from_points(X, idle, ranges) + stuck * repulsion.within_batch(X, ranges)
    values, slopes = np.zeros(5), np.zeros(X.shape)
    repel(X.detach().numpy(), idle.numpy(), ranges.numpy(), stuck.numpy(), values, slopes)
    np.testing.assert_allclose(values, expected.detach())
    np.testing.assert_allclose(slopes, torch.autograd.grad(expected.sum(), X)[0])


def test_a_linear_constraint_on_some_inputs_keeps_the_others_within_their_bounds():
    X, bounds = rand(14, 4), tensor([[0] * 4, [1] * 4])
    u, v, w, z = X.T
    Y = torch.stack([u + w - (v - 0.3) ** 2, 1 - u**2 + z - (v - 0.6) ** 2], -1)
    acqf = LogEUI(r2bo.fit_model(X, Y, bounds), X, seed=0)
    idle = [(torch.tensor([0, 1]), tensor([-1, -1]), -2.5)]  # x0 + x1 <= 2.5
    free, held = (
        acqf(r2bo.optimize_acqf(acqf, bounds, 4, 12, 512, {"seed": 0}, rules, sequential=True)[0])
        for rules in (None, idle)
    )
    assert (held - free).exp() > 0.98


def test_integer_bounds_give_the_picks_of_real_ones():
    acqf = built()
    right, got = (r2bo.optimize_acqf(acqf, b, 3, 4, 64, {"seed": 0}) for b in (CUBE, CUBE.long()))
    torch.testing.assert_close(got, right)


@pytest.mark.parametrize("q", [1, 2])
def test_bounds_that_fix_every_input_give_that_point_if_it_is_valid(q):
    acqf, bounds = built(), tensor([[0, 0.4, 0.4], [1, 0.4, 0.4]])
    rules = [(torch.tensor([0, 1]), tensor([1, 1]), 1.1)]
    X, value = r2bo.optimize_acqf(acqf, bounds, q, 8, 128, None, rules, fixed_features={0: 0.7})
    assert X.tolist() == [[0.7, 0.4, 0.4]] * q and value == acqf(X)
    with pytest.raises(ValueError, match="constraints must leave some point"):
        r2bo.optimize_acqf(acqf, bounds, q, 8, 128, None, rules, fixed_features={0: 0.6})
