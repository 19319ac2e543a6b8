import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import r2bo
from r2bo.pareto import dominates, is_pareto_optimal, r2_metric, set_dominates

grids = (
    st.integers(1, 3)
    .flatmap(lambda M: arrays(int, (6, M), elements=st.integers(1, 3)))
    .map(torch.from_numpy)
)


@given(Y=grids)
def test_optimal_rows_are_those_that_nothing_dominates(Y):
    assert torch.equal(is_pareto_optimal(Y), ~dominates(Y[:, None], Y).any(0))


@given(Y=grids)
def test_set_domination_agrees_with_the_dominated_volume(Y):
    A, B, volume = Y[:3], Y[3:], r2bo.HypervolumeUtility([0] * Y.shape[1]).exact
    covers = bool(volume(Y) == volume(A))
    assert set_dominates(A, B, "weak") == covers
    assert set_dominates(A, B) == (covers and bool(volume(A) > volume(B)))


def test_the_r2_metric_is_the_regret():
    utility = r2bo.HypervolumeUtility([0.0, 0.0])
    assert r2_metric(torch.ones(1, 2), 2 * torch.ones(1, 2), utility, exact=True) == 3


def test_an_unknown_kind_is_refused():
    with pytest.raises(ValueError, match="kind must be one of"):
        set_dominates([[1]], [[1]], "strong")


def test_a_list_takes_the_device_and_the_precision_of_the_tensor_beside_it(device):
    a = torch.tensor([[0.1, 0.3]], device=device)
    assert dominates(a, [0.1, 0.3], "weak") and dominates([0.1, 0.3], a, "weak").device == a.device
    assert not dominates(a, [0.1, 0.3]) and not set_dominates(a, [[0.1, 0.3]])
