"""What docs/architecture.md promises of a new kind of model, a back end and the search."""

import dataclasses
import itertools

import numpy as np
import pytest
import torch
from botorch.models import ModelList
from botorch.models.model import Model

import r2bo
from r2bo._engine.backends.torch.backend import TorchBackend
from r2bo._engine.posterior import Part, reading
from r2bo._engine.posterior.layouts import NotExact
from r2bo._search.axes import CategoryAxis, NumberAxis
from r2bo._search.batch import BatchPlan, BatchSearch
from r2bo._search.constraints import Constraints, LinearRows
from r2bo._search.criterion import Criterion
from r2bo._search.domain import Domain
from r2bo._search.frame import Frame
from r2bo._search.pool import PoolDomain
from tests.helpers import CLASSES, EUI, REF, UNIT_SQUARE, LogEUI, data, gp, rand, sampler, tensor


class Line(Model):
    """The first input, plus a standard normal offset that is the same at all points."""

    num_outputs = 1

    def posterior(self, *_, **__):
        raise AssertionError("a model that is read needs no posterior")


@dataclasses.dataclass(frozen=True, eq=False)
class LinePart(Part):
    outputs = 1

    def sample(self, X, draws):
        offsets = draws.normals.take(0, 1)[:, 0, draws.column]
        return X[..., :1].double() + offsets.view(-1, 1, 1, 1)


def read_line(model, X):
    if not isinstance(model, Line):
        raise NotExact("it is no line")
    return LinePart()


@pytest.mark.parametrize("fused", [True, False])
def test_a_kind_of_model_is_one_class_and_one_reader(fused, monkeypatch):
    monkeypatch.setattr(reading, "READERS", [read_line, *reading.READERS])
    X, Y = data()
    X[:, 0] *= 0.5
    model = ModelList(gp(X, Y[:, :1]), Line())
    second = r2bo.R2Utility(r2bo.scalarizations.LinearScalarization([0, 1]))
    acqf = EUI(model, X, second, X_pending=tensor([[0.6, 0.0]]), fused=fused)
    assert acqf.path == "tuned"
    torch.testing.assert_close(acqf(tensor([[[0.55, 0.1]], [[0.9, 0.1]]])), tensor([0.0, 0.3]))
    for kind in CLASSES:
        pick, _ = r2bo.optimize_acqf(kind(model, X, second, fused=fused), UNIT_SQUARE, 1, 4, 64)
        assert pick[0, 0] == 1


def test_a_back_end_is_chosen_once_and_overrides_only_what_it_does(monkeypatch):
    calls = []

    class Counting(TorchBackend):
        def gains(self, draw, levels, extremes):
            calls.append(levels.shape)
            return super().gains(draw, levels, extremes)

    X, Y = data()
    options = {"ref_point": REF, "seed": 0, "sampler": sampler(16)}
    expected = LogEUI(gp(X, Y), X, fused=False, **options)
    with monkeypatch.context() as patch:
        patch.setattr("r2bo._acquisition.recipe.choose_backend", lambda name: Counting())
        acqf = LogEUI(gp(X, Y), X, **options)
    calls.clear()
    found, right = (
        r2bo.optimize_acqf(one, UNIT_SQUARE, 2, 2, 16, {"seed": 0}) for one in (acqf, expected)
    )
    torch.testing.assert_close(found, right, rtol=0, atol=0)
    assert set(calls) == {(16, 256)}


def picked(acqf, domain, q):
    cube = Frame.of(tensor([[0] * domain.width, [1] * domain.width]))
    anchors = acqf.X_baseline
    plan = BatchPlan(q, domain, anchors, taken=anchors[:0], seed_of=lambda index: index)
    with torch.no_grad():
        return BatchSearch(Criterion.of(acqf._current(), cube), plan).run()


def test_the_search_takes_discrete_columns_and_linear_rows_as_arrays():
    X, Y = data(12, 4)
    acqf = LogEUI(gp(X, Y), X, seed=0)
    axes = [NumberAxis(0, 1), NumberAxis(0, 10, step=2), CategoryAxis(np.eye(2), np.arange(2.0))]
    at_most = LinearRows([0, 1], np.array([[10.0, 1.0]]), np.array([[-np.inf], [7.0]]))
    domain = Domain(axes, Constraints(at_most))
    pick = picked(acqf, domain, 1)
    x, even, label = domain.decode(pick)[0]
    assert 10 * x + even <= 7 + 1e-9 and even % 2 == 0 and label in (0, 1)
    grid = np.array(list(itertools.product(np.linspace(0, 1, 101), range(0, 11, 2), (0, 1))))
    valid = domain.encode(grid[10 * grid[:, 0] + grid[:, 1] <= 7])
    assert acqf(pick) >= acqf(valid[:, None]).max() - 0.01


def test_the_search_takes_a_pool_as_an_array():
    X, Y = data()
    acqf = LogEUI(gp(X, Y), X, seed=0)
    rows = rand(200, 2)
    picks = picked(acqf, PoolDomain([NumberAxis(0, 1)] * 2, rows.numpy()), 3)
    for count, pick in enumerate(picks):
        acqf.set_X_pending(picks[:count])
        assert torch.equal(pick, rows[acqf(rows[:, None]).argmax()])


def test_an_isolated_best_row_of_a_large_pool_is_found():
    X, Y = data()
    acqf = LogEUI(gp(X, Y), X, ref_point=REF, seed=0)
    best = r2bo.optimize_acqf(acqf, UNIT_SQUARE, 1, 8, 256)[0]
    poor = tensor([0.9, 0.0]) + 0.1 * rand(100_000, 2)
    pool = PoolDomain([NumberAxis(0, 1)] * 2, torch.cat([poor, best]).numpy())
    torch.testing.assert_close(picked(acqf, pool, 1), best)
