import torch

from r2bo._spaces import Cube
from r2bo._strategy import Progress, Strategy
from tests.helpers import tensor


def test_every_twelfth_round_fills_a_small_gap_that_the_model_is_sure_about():
    ticks, gap = torch.linspace(0, 1, 11).double(), tensor([0.5, 0.8])
    X = torch.cartesian_prod(ticks, ticks)
    X = X[(X - gap).norm(dim=-1) > 0.01]
    Y = torch.stack([X[:, 1] + X[:, 0], X[:, 1] - X[:, 0]], -1)  # the front is the top edge

    def pick(round_):
        strategy = Strategy(tensor([1, 1]), None, "auto", 0)
        return strategy.ask(Cube(2), X, Y, X[:0], 1, Progress(0, round_ - 1, {}))[0][0]

    assert pick(11)[1] > 0.99
    assert (pick(12) - gap).norm() < 0.08
