"""Each of r2bo's searches, against BoTorch's of the same name on the same function."""

import inspect
import logging

import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.exceptions import OptimizationWarning
from botorch.models import MixedSingleTaskGP
from hypothesis import given
from hypothesis import strategies as st

import r2bo
from r2bo._optim.handover import botorch_search
from r2bo._search.lazy import LazyGreedy
from tests.helpers import CLASSES, EUI, REF, LogEUI, bowls, data, gp, rand, sampler, tensor

CUBE = tensor([[0, 0, 0], [1, 1, 1]])
SIZES = {"num_restarts": 6, "raw_samples": 128}
LEVELS = torch.linspace(0, 1, 24, dtype=torch.double)
SUM_BELOW_ONE = [(torch.tensor([0, 2]), tensor([-1, -1]), -0.9)]
CHOICES = torch.rand(600, 3, dtype=torch.double, generator=torch.Generator().manual_seed(0))
BOX = {"bounds": CUBE, **SIZES}
SETTINGS = [{2: 0.1}, {2: 0.7}, {1: 0.3, 2: 0.4}]


def rounded(X):
    return (4 * X).round() / 4


def starts(q):
    return CHOICES[: 6 * q].view(6, q, 3)


# Each maps q to the arguments of one search.
CALLS = {
    "timeout": ("", lambda q: BOX | {"timeout_sec": 30.0}),
    "starts": ("", lambda q: BOX | {"batch_initial_conditions": starts(q)}),
    "some starts": ("", lambda q: BOX | {"batch_initial_conditions": starts(q)[:1]}),
    "rounding": ("", lambda q: BOX | {"post_processing_func": rounded}),
    "rounding in turn": ("", lambda q: BOX | {"post_processing_func": rounded, "sequential": True}),
    "mixed": ("_mixed", lambda q: BOX | {"fixed_features_list": SETTINGS}),
    "mixed, constrained": (
        "_mixed",
        lambda q: BOX | {"fixed_features_list": SETTINGS, "inequality_constraints": SUM_BELOW_ONE},
    ),
    "alternating": (
        "_mixed_alternating",
        lambda q: BOX | {"discrete_dims": {0: LEVELS.tolist()}, "cat_dims": {2: [0.0, 1.0]}},
    ),
    "alternating, constrained": (
        "_mixed_alternating",
        lambda q: (
            BOX | {"discrete_dims": {2: [0.0, 0.3, 1.0]}, "inequality_constraints": SUM_BELOW_ONE}
        ),
    ),
    "alternating, continuous": ("_mixed_alternating", lambda q: BOX),
    "discrete": ("_discrete", lambda q: {"choices": CHOICES}),
    "discrete, constrained": (
        "_discrete",
        lambda q: {"choices": CHOICES, "inequality_constraints": SUM_BELOW_ONE},
    ),
    "local": ("_discrete_local_search", lambda q: SIZES | {"discrete_choices": [LEVELS] * 3}),
    "local, constrained": (
        "_discrete_local_search",
        lambda q: (
            SIZES | {"discrete_choices": [LEVELS] * 3, "inequality_constraints": SUM_BELOW_ONE}
        ),
    ),
}
SUFFIXES = sorted({suffix for suffix, _ in CALLS.values()} | {"_list"})


def both(suffix):
    return getattr(r2bo, f"optimize_acqf{suffix}"), botorch_search(f"optimize_acqf{suffix}")


def built(kind=LogEUI, device="cpu", **options):
    X, Y = data(12, 3, device=device)
    return kind(gp(X, Y), X, ref_point=REF, **options)


def judged(acqf, X):
    return EUI(acqf.model, acqf.X_baseline, ref_point=REF, sampler=sampler(1024, 7))(X).item()


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.INFO, "r2bo")
    return caplog


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_each_search_has_botorch_s_arguments(suffix):
    def positional(function):
        parameters = inspect.signature(function).parameters.values()
        return [
            (one.name, one.default) for one in parameters if one.kind == one.POSITIONAL_OR_KEYWORD
        ]

    ours, theirs = both(suffix)
    assert positional(ours) == positional(theirs)


@pytest.mark.parametrize("q", [1, 2])
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning")
@pytest.mark.filterwarnings("ignore:Unknown solver options")  # in BoTorch's alternating search
def test_the_results_have_botorch_s_shapes_and_value(name, q, log):
    suffix, arguments = CALLS[name]
    ours, theirs = both(suffix)
    acqf = built()
    X, value = ours(acqf, q=q, **arguments(q))
    assert "hands" not in log.text and acqf.X_pending is None and not value.requires_grad
    expected_X, expected = theirs(acqf, q=q, **arguments(q))
    assert (X.shape, value.shape, X.dtype) == (expected_X.shape, expected.shape, expected_X.dtype)
    assert judged(acqf, X) >= 0.98 * judged(acqf, expected_X)
    first = X[:1] if value.numel() > 1 else X
    torch.testing.assert_close(value.view(-1)[0], acqf(first)[0])
    if "constrained" in name:
        assert (X[:, 0] + X[:, 2] <= 0.9 + 1e-9).all()
    if "rounding" in name:
        assert torch.equal(X, rounded(X))
    if "local" in name:
        assert torch.isin(X, LEVELS).all()
    assert ours(acqf, q=q, **arguments(q), return_acq_values=False)[1] is None


@pytest.mark.parametrize(
    "name", ["starts", "rounding", "mixed", "alternating", "discrete", "local"]
)
def test_each_search_returns_tensors_on_the_device_of_its_arguments(name, device):
    suffix, arguments = CALLS[name]

    def moved(value):
        if isinstance(value, list):
            return [moved(one) for one in value]
        return value.to(device) if isinstance(value, torch.Tensor) else value

    given = {key: moved(value) for key, value in arguments(2).items()}
    if "num_restarts" in given:
        given["num_restarts"] = 2
    acqf = built(device=device, sampler=sampler(16))
    X, value = both(suffix)[0](acqf, q=2, **given)
    assert X.device == value.device == acqf.X_baseline.device
    assert value.isfinite().all()


@pytest.mark.parametrize("settings", [{}, {"fixed_features_list": SETTINGS}])
def test_a_list_of_functions_gives_a_point_each_and_keeps_no_pending_ones(settings):
    first = built(X_pending=CHOICES[:1])
    functions = [first, LogEUI(first.model, first.X_baseline, ref_point=REF)]
    ours, theirs = both("_list")
    X, values = ours(functions, **BOX, **settings)
    assert functions[1].X_pending is None and len(first.X_pending) == 1
    expected_X, expected = theirs(functions, **BOX, **settings)
    assert (X.shape, values.shape) == (expected_X.shape, expected.shape)
    assert values.exp().sum() >= 0.98 * expected.exp().sum()


def test_labels_reach_the_model_exactly():
    labels = [0.0, 1.0, 3.0, 7.0, 49.0]
    X = torch.column_stack([rand(15, 2), tensor(labels * 3)])
    model = MixedSingleTaskGP(X, bowls(X[:, :2]) - 0.3 * (X[:, 2:] != 1), cat_dims=[2])
    acqf = LogEUI(model, X, ref_point=REF)
    bounds = tensor([[0, 0, 0], [1, 1, 49]])  # 49 * (1 / 49) is not one
    point, value = r2bo.optimize_acqf_mixed_alternating(acqf, bounds, cat_dims={2: labels})
    dense = torch.column_stack([rand(3000, 2), tensor(labels * 600)])
    assert point[0, 2].item() in labels
    assert value >= acqf(dense[:, None]).max() - 0.01


def test_given_starts_alone_give_the_maximum_beside_them():
    X = tensor([[0.0], [0.3], [1.0]])
    acqf = LogEUI(gp(X, torch.cat([X, 1 - X], 1), lengthscale=2.0), X, ref_point=[0, 0])
    given = tensor([[[0.1]]])
    near, _ = r2bo.optimize_acqf(acqf, X[[0, -1]], 1, 1, batch_initial_conditions=given)
    anywhere, _ = r2bo.optimize_acqf(acqf, X[[0, -1]], 1, 4, 32, batch_initial_conditions=given)
    assert 0.1 < near.item() < 0.3 < anywhere.item() and given.item() == 0.1


def test_no_time_leaves_the_best_raw_sample():
    acqf = built()
    values = [
        r2bo.optimize_acqf(
            acqf, CUBE, 1, 4, 64, {"seed": 0, "maxiter": steps}, timeout_sec=seconds
        )[1]
        for steps, seconds in [(200, -1.0), (1, -1.0), (200, None)]
    ]
    assert values[0] == values[1] < values[2]


class Named(LogEUI):
    def describe(self):
        return "mine"


class Lowered(LogEUI):
    def forward(self, X):
        return super().forward(X) - 100 * X.sum((-1, -2))


def test_only_a_subclass_that_changes_the_value_goes_to_botorch(log):
    r2bo.optimize_acqf(built(Named), q=1, **BOX)
    assert not log.text
    assert r2bo.optimize_acqf(built(Lowered), q=1, **BOX)[0].max() < 0.1
    assert "Lowered replaces forward" in log.text


@pytest.mark.parametrize("name", ["timeout", "mixed", "alternating", "discrete", "local"])
@pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning")
def test_another_function_gets_botorch_s_result_and_the_log_says_why(name, log):
    suffix, arguments = CALLS[name]
    X, Y = data(8, 3)
    acqf = qLogExpectedImprovement(gp(X, Y[:, :1]), 0.0, sampler=sampler(8))
    results = []
    for search, own in zip(both(suffix), [{"progress": False}, {}], strict=True):
        torch.manual_seed(1)
        results.append(search(acqf, q=1, **arguments(1), **own))
    torch.testing.assert_close(*results)
    assert "qLogExpectedImprovement is not one of r2bo's" in log.text


def test_settings_that_break_the_constraints_are_passed_over():
    options = {"q": 1, **BOX, "inequality_constraints": SUM_BELOW_ONE}
    with pytest.warns(OptimizationWarning, match="1 of the 2 settings"):
        X, _ = r2bo.optimize_acqf_mixed(built(), fixed_features_list=[{2: 1}, {2: 0.5}], **options)
    assert X[0, 2] == 0.5
    with pytest.raises(ValueError, match="fixed_features_list"):
        r2bo.optimize_acqf_mixed(built(), fixed_features_list=[{2: 1}], **options)


@pytest.mark.parametrize("count", [2, 20])
def test_points_to_avoid_are_never_picked(count):
    acqf = built()
    levels = [LEVELS[:: 24 // count]] * 3
    grid = torch.cartesian_prod(*levels)
    best = grid[acqf(grid[:, None]).topk(5).indices]
    for search, choices in [
        (r2bo.optimize_acqf_discrete, {"choices": grid}),
        (r2bo.optimize_acqf_discrete_local_search, {"discrete_choices": levels}),
    ]:
        X, _ = search(acqf, q=3, X_avoid=best, **choices)
        assert len(torch.cat([X, best]).unique(dim=0)) == 8
        if count == 2:
            with pytest.raises(ValueError, match="q=4 .* got 3"):
                search(acqf, q=4, X_avoid=best, **choices)


@pytest.mark.parametrize("kind", CLASSES)
def test_lazy_picks_are_as_good_as_those_that_score_every_row_again(kind):
    acqf = built(kind)
    ours, theirs = (search(acqf, 8, CHOICES) for search in both("_discrete"))
    total, expected = (values.exp() if kind._log else values for _, values in (ours, theirs))
    assert len(ours[0].unique(dim=0)) == 8
    assert total.sum() >= 0.98 * expected.sum()


def test_an_adjustment_that_grows_with_the_picks_gets_no_lazy_bounds():
    def certainty(X, variance):
        return 1 / (1e-9 + variance.sum((1, 2)))

    acqf = built(CLASSES[1], adjustment=certainty)
    ours, theirs = (search(acqf, 3, CHOICES)[0] for search in both("_discrete"))
    assert torch.equal(ours, theirs)


@given(st.integers(0, 10_000))
def test_lazy_greedy_picks_what_plain_greedy_does(seed):
    table = torch.rand(150, 6, generator=torch.Generator().manual_seed(seed)).double() ** 8
    levels = torch.zeros(6)

    def gains(places=slice(None)):
        return (table[places] - levels).relu().sum(1).numpy()

    greedy = LazyGreedy(gains(), most_rows=40)
    for _ in range(4):
        place = greedy.best(gains)
        assert gains()[place] == gains().max()
        levels = torch.maximum(levels, table[place])
        greedy.close(place)
