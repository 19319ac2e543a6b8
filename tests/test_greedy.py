import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import r2bo
from r2bo import greedy_select, guarantees
from tests.helpers import rand, tensor, utilities

UTILITIES = utilities(3) | {
    "pbi": r2bo.R2Utility(r2bo.scalarizations.PBIScalarization(torch.eye(3) + 0.3, [0.0] * 3))
}


def front(n, M=3, seed=0):
    return r2bo.weights.UniformSphere().sample(n, M, seed=seed) - 1


def plain_greedy(Y, k, measure):
    picks = []
    for _ in range(k):
        values = [
            -torch.inf if i in picks else measure(Y[[*picks, i]]).item() for i in range(len(Y))
        ]
        picks.append(int(tensor(values).argmax()))
    return picks


@pytest.mark.parametrize("lazy", [True, False])
@pytest.mark.parametrize("name", UTILITIES)
def test_picks_match_plain_greedy(name, lazy, device):
    Y, utility = (0.5 * front(150)).to(device), UTILITIES[name]
    picks = greedy_select(Y, 3, utility, lazy=lazy)
    assert picks.device == Y.device
    assert picks.tolist() == plain_greedy(Y.cpu(), 3, utility)


@pytest.mark.parametrize("name", ["hypervolume", "standard"])
def test_exact_picks_match_plain_greedy_on_the_exact_utility(name):
    Y, utility = front(20), UTILITIES[name]
    assert greedy_select(Y, 4, utility, exact=True).tolist() == plain_greedy(Y, 4, utility.exact)


@given(seed=st.integers(0, 10**6), k=st.integers(1, 4))
def test_greedy_meets_nemhausers_bound(seed, k):
    Y, utility = front(8, seed=seed), r2bo.HypervolumeUtility([-1.0] * 3)
    best = utility.exact(Y[torch.tensor(list(itertools.combinations(range(8), k)))]).max()
    reached = utility.exact(Y[greedy_select(Y, k, utility, exact=True)])
    assert guarantees.greedy_factor(k, k) * best <= reached <= best + 1e-12


def test_redrawn_single_weights_spread_over_the_front():
    Y, utility = front(200, 2), r2bo.StandardR2Utility([0.0, 0.0], num_samples=1)
    picks = greedy_select(Y, 12, utility, resample=True, seed=1)
    assert picks.tolist() == greedy_select(Y, 12, utility, resample=True, seed=1).tolist()
    assert utility.exact(Y[picks]) > utility.exact(Y) - 0.02


def test_all_rows_are_picked_once_and_dominated_ones_last():
    Y = tensor([[0.0, 0.0], [3.0, -1.0], [1.0, 1.0], [1.0, 1.0]])
    assert greedy_select(Y, 4, r2bo.HypervolumeUtility([0.0, 0.0])).tolist() == [2, 1, 0, 3]


def test_the_default_utility_does_not_depend_on_units():
    Y = front(60)
    assert torch.equal(
        greedy_select(Y, 5, seed=0), greedy_select(Y * tensor([1e-6, 1, 1e9]), 5, seed=0)
    )


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="k must be between 0 and 3, got 4"):
        greedy_select(rand(3, 2), 4)
    with pytest.raises(ValueError, match="Y must be finite"):
        greedy_select(rand(3, 2) / 0, 1)
    with pytest.raises(TypeError, match="utility must be"):
        greedy_select(rand(3, 2), 1, "hypervolume")


def test_a_pick_that_scores_below_the_corners_of_the_set_still_counts():
    Z = tensor([[5, 3], [0, 5], [1, 0]])
    assert greedy_select(Z, 2, r2bo.IGDUtility(Z)).tolist() == [2, 1]


@given(seed=st.integers(0, 10**6), name=st.sampled_from(["igd", "lp", "pbi"]))
def test_picks_match_plain_greedy_where_the_score_is_not_monotone(seed, name):
    Y, weights = torch.rand(2, 7, 3, generator=torch.Generator().manual_seed(seed)).double()
    kinds = {"lp": r2bo.scalarizations.LpScalarization, "pbi": r2bo.scalarizations.PBIScalarization}
    utility = r2bo.IGDUtility(weights) if name == "igd" else r2bo.R2Utility(kinds[name](weights, Y))
    assert utility(Y[greedy_select(Y, 3, utility)]) == pytest.approx(
        utility(Y[plain_greedy(Y, 3, utility)])
    )
