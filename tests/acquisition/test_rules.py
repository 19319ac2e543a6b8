"""What every search must keep, over generated models, spaces and constraints."""

import numpy as np
import torch
from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective
from botorch.models.transforms import Normalize
from hypothesis import example, given, settings
from hypothesis import strategies as st

import r2bo
from r2bo._lab.spaces import Domain, restricted
from r2bo._search.climb import Effort
from r2bo.spaces import Condition, Linear, Real
from tests.helpers import EUI, LogEUI, gp, sampler

SEEDS = st.integers(0, 10**6)


def problem(seed):
    """Return points of the unit cube, and two wavy objectives that also rise toward some faces."""
    rng = np.random.default_rng(seed)
    D = rng.integers(3, 6)
    X = rng.random((4 * D, D))
    Y = np.sin(X @ rng.normal(0, 1.5, (D, 2))) + X @ rng.normal(0, 1, (D, 2))
    return torch.from_numpy(X), torch.from_numpy(Y)


def box(low, high):
    return torch.stack([low, high])


def picks_of(X, Y, bounds, q, rules=None):
    model = gp(X, Y, 1.0, input_transform=Normalize(X.shape[1], bounds=bounds))
    acqf = LogEUI(model, X, ref_point=Y.amin(0), seed=0)
    return r2bo.optimize_acqf(acqf, bounds, q, 12, 512, {"seed": 0}, rules)[0]


@settings(max_examples=20)
@given(SEEDS, st.sampled_from(["idle constraint", "units", "inputs", "rows"]), st.integers(1, 3))
def test_the_picks_are_worth_the_same_however_the_problem_is_written(seed, change, q):
    (X, Y), generator = problem(seed), torch.Generator().manual_seed(seed)
    cube = box(0 * X[0], 0 * X[0] + 1)
    if change == "idle constraint":
        rule = torch.tensor([0, 1]), X.new_tensor([-1, -1]), -2.5
        picks = picks_of(X, Y, cube, q, [rule])
    elif change == "units":
        size = 10 ** (8 * torch.rand(X.shape[1], generator=generator).double() - 4)
        bounds = box(-3 * size, -2 * size)
        picks = picks_of(bounds[0] + size * X, 1e3 * Y - 7, bounds, q) / size + 3
    elif change == "inputs":
        order = torch.randperm(X.shape[1], generator=generator)
        picks = picks_of(X[:, order], Y, cube, q)[:, order.argsort()]
    else:
        order = torch.randperm(len(X), generator=generator)
        picks = picks_of(X[order], Y[order], cube, q)
    judge = EUI(gp(X, Y, 1.0), X, ref_point=Y.amin(0), sampler=sampler(1024), seed=1)
    assert 0.95 < judge(picks) / judge(picks_of(X, Y, cube, q)) < 1 / 0.95


class Hill:
    """A concave quadratic whose top often lies outside the cube. It notes where it is asked."""

    def __init__(self, rng, D):
        self.A, self.top = rng.normal(0, 2, (2 * D, D)), rng.uniform(-0.5, 1.5, D)
        self.visited = []

    def __call__(self, points):
        return -np.square((points - self.top) @ self.A.T).sum(-1)

    def slopes(self, batches):
        self.visited.append(points := batches[:, 0].copy())
        return self(points), (-2 * (points - self.top) @ self.A.T @ self.A)[:, None]

    def smoothed(self, points):
        return []


def convex_domain(rng, kinds):
    """Return one of five inputs, of which the constraints leave out the last."""
    inputs = {name: Real(0, 1) for name in "abcd"} | {"e": Real(1, 100, log=True)}
    constraints = []
    if "mixture" in kinds:
        constraints.append(Linear(dict.fromkeys("abc", 1), 1, 1))
    if "inequality" in kinds:
        weights = rng.normal(size=4)
        terms = dict(zip("abcd", weights, strict=True))
        constraints.append(Linear(terms, upper=weights.sum() / 3 + 0.1))
    if "condition" in kinds:
        constraints.append(Condition("b**2 + c**2 + d**2 <= 0.7"))
    return restricted(Domain(inputs, constraints), {"d": (0.2, 0.6)} if "where" in kinds else None)


@given(SEEDS, st.sets(st.sampled_from(["mixture", "inequality", "condition", "where"])))
@settings(max_examples=100)
@example(1744, {"mixture", "inequality"})  # the curvature so far leads off a bound
@example(1849, {"condition"})  # a shorter step must stay on the curved edge
@example(1701, {"mixture", "inequality", "condition", "where"})
@example(17556, {"inequality", "condition", "where"})  # where those two meet
@example(1736, {"mixture", "inequality", "condition", "where"})
def test_a_climb_stays_within_its_bounds_and_ends_where_no_small_step_improves(seed, kinds):
    rng = np.random.default_rng(seed)
    domain, hill = convex_domain(rng, kinds), Hill(rng, 5)
    valid = domain.spread(0, 500, seed, torch.zeros(0))
    ends = domain.climb(hill, valid[:4], domain.continuous, Effort(steps=200))
    visited = np.vstack(hill.visited)
    assert (domain.ends[0] - 1e-12 <= visited).all() and (visited <= domain.ends[1] + 1e-12).all()
    assert domain.contains(domain.decode(ends)).all()
    steps = ends[0].lerp(valid, 0.01)  # which are valid, as the domain is convex
    assert hill(steps.numpy()).max() < hill(ends[0].numpy()) + 0.01


@settings(max_examples=12)
@given(SEEDS, st.sampled_from([20, 1024]))
def test_no_small_step_improves_a_pick_at_the_edge_of_a_constraint(seed, raw_samples):
    X, Y = problem(seed)
    excess = Y.sum(-1, keepdim=True) - Y.sum(-1).median()  # so the front lies on that edge
    acqf = LogEUI(
        gp(X, torch.cat([Y, excess], -1), 2.0),
        X,
        ref_point=Y.amin(0),
        objective=IdentityMCMultiOutputObjective([0, 1]),
        constraints=[lambda samples: samples[..., 2]],
        seed=0,
    )
    cube = box(0 * X[0], 0 * X[0] + 1)
    pick, value = r2bo.optimize_acqf(acqf, cube, 1, 12, raw_samples, {"seed": 0})
    moves = torch.randn(2000, 1, X.shape[1], generator=torch.Generator().manual_seed(0))
    sizes = torch.logspace(-3, -1.5, len(moves))[:, None, None]
    assert acqf((pick + sizes * moves).clamp(0, 1)).max() < value + 0.02
