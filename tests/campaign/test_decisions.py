import numpy as np
import pandas
import pytest
import torch
from pandas.testing import assert_frame_equal

import r2bo
from r2bo.spaces import Pool
from r2bo.weights import PreferenceWeights
from tests.campaign.helpers import advanced, assert_valid, campaign, line, measured, trade_off


def test_predictions_are_in_the_users_signs_and_leave_suggestions_alone():
    one, twin = (advanced(line(), 2, 4, trade_off) for _ in range(2))
    rows = pandas.DataFrame({"x": [0.3, 0.8]}, index=[7, 9])
    table = one.predict(rows)
    assert list(table.columns) == ["x", "a", "a_sd", "b", "b_sd"] and table.b_sd.max() < 0.01
    assert_frame_equal(table[["x", "a", "b"]], measured(rows, trade_off), atol=2e-3)
    one.predicted_front(), one.shortlist(2), one.question()
    assert_frame_equal(one.ask(2), twin.ask(2), check_exact=True)
    with pytest.raises(ValueError, match="two values of each output"):
        line().predict(rows)


@pytest.mark.parametrize("name", [None, "sample"])
def test_predictions_keep_their_index_past_an_empty_row(name):
    rows = pandas.DataFrame({"x": [0.3, None, 0.8]}, pandas.Index(list("aab"), name=name))
    table = advanced(line(), 2, 4, trade_off).predict(rows)
    assert_frame_equal(table[["x"]], rows.dropna())


def test_the_predicted_front_keeps_to_the_space_and_the_limits():
    one = advanced(campaign(limits={"cost": (None, 6)}), 6)
    front = one.predicted_front(16)
    assert_valid(front)
    assert front.cost.max() <= 6 and front["yield"].max() >= one.front["yield"].max() - 0.5
    assert_frame_equal(one.predict(front), front, atol=1e-6)


def test_a_pools_front_holds_its_rows_run_or_not():
    pool = Pool({"x": np.linspace(-1, 1, 21)})
    one = advanced(r2bo.Campaign(pool, {"a": "max", "b": "min"}, seed=0), 2, 4, trade_off)
    assert sorted(one.predicted_front().x) == pytest.approx(np.linspace(0, 1, 11))


def test_the_shortlist_passes_over_a_lucky_result():
    rng, one = np.random.default_rng(0), line()
    x = np.linspace(0, 1, 41)
    truth = pandas.DataFrame({"x": x, "a": -np.square(x - 0.7), "b": np.square(x - 0.7)})
    noisy = truth + [0, 0.03, 0.03] * rng.standard_normal((41, 3))
    noisy.loc[20, ["a", "b"]] = 0.08, -0.08
    one.tell(noisy)
    assert one.front.x.tolist() == [0.5] and abs(one.shortlist(1).x[0] - 0.7) < 0.08
    assert one.shortlist(3).run.nunique() == 3 and len(one.shortlist(99)) == 41


@pytest.mark.parametrize("wanted", [0.25, 0.8])
def test_answers_steer_suggestions_and_the_shortlist_and_are_saved(wanted, tmp_path):
    one = advanced(line(), 3, 3, trade_off)
    for _ in range(6):
        pair = one.question()
        order = (pair.x - wanted).abs().argsort().to_numpy()
        one.prefer(pair.iloc[order[0]], pair.iloc[[order[1]]])
    one.save(tmp_path / "c.json")
    batch = one.ask(3)
    assert_frame_equal(r2bo.Campaign.load(tmp_path / "c.json").ask(3), batch, check_exact=True)
    one.tell(measured(batch, trade_off))
    assert abs(batch.x.median() - wanted) < 0.1 and abs(one.shortlist(1).x[0] - wanted) < 0.1


def test_contradictory_answers_never_raise():
    one, first, second = advanced(line(), 1, 5, trade_off), {"a": 1, "b": 1}, {"a": 0, "b": 0}
    for better, worse in (
        (first, second),
        (second, first),
        (first, first),
        ({"a": 0, "b": 9}, first),
    ):
        one.prefer(better, worse)
    assert len(one.ask(2)) == len(one.question()) == len(one.shortlist(2)) == 2
    with pytest.raises(ValueError, match="worse must have a finite value for each objective"):
        one.prefer(first, {"a": 1})


def test_the_weights_follow_the_posterior_on_a_grid_and_run_fused():
    from r2bo._utilities.preferences import log_likelihood

    rng = np.random.default_rng(0)
    better, worse = rng.random((2, 6, 2))
    share = np.linspace(0, 1, 2001)[1:-1]
    density = np.exp(log_likelihood(np.column_stack([share, 1 - share]), 1.1 - better, 1.1 - worse))
    weights = PreferenceWeights(better, worse)
    utility = r2bo.StandardR2Utility([1.1, 1.1], weights=weights, num_samples=4096, seed=0)
    drawn = utility.draw(torch.from_numpy(better)).form.weights[0].numpy()
    assert np.abs((drawn[:, None] <= share).mean(0) - density.cumsum() / density.sum()).max() < 0.06
    with pytest.raises(ValueError, match="worse must have the shape of better"):
        PreferenceWeights(better, worse[:2])


def test_the_summary_escapes_the_users_text():
    name = "<script>x</script>"
    one = r2bo.Campaign(Pool({name: ["<b>", "&"]}), {"<i>": "max"}, {"<i>": (0, None)})
    one.tell(one.ask(2).assign(**{"<i>": 1}))
    page = one._repr_html_()
    assert "&lt;script&gt;" in page and "&lt;b&gt;" in page and "0 ≤ &lt;i&gt;" in page
    assert not any(tag in page for tag in ("<script>", "<b>", "<i>"))
    assert repr(one).startswith("Campaign: 2 results, 2 on the front")


@pytest.mark.parametrize("bad", [np.nan, 1e6, np.inf])
def test_no_failed_run_or_failing_region_is_recommended(bad):
    one, x = line(), np.linspace(0, 1, 21)
    one.tell({"x": x, "a": x, "b": np.where(x > 0.72, bad, x**2)})
    assert 0.65 < one.predicted_front().x.max() < 0.75 and one.question().x.max() < 0.75
    assert sorted(one.shortlist(21).x) == pytest.approx(x[:15])


def test_a_shortlist_longer_than_the_front_goes_on_with_the_next_best():
    one, x = line(), np.linspace(0, 1, 11)
    one.tell({"x": x, "a": x, "b": -(x**2)})
    assert one.shortlist(3).x.tolist() == pytest.approx([1.0, 0.9, 0.8])
