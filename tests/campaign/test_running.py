import copyreg
import functools
import json
import os
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas
import pytest
from pandas.testing import assert_frame_equal
from scipy.spatial.distance import pdist
from tblib.pickling_support import pickle_exception

import r2bo
from r2bo import Campaign
from r2bo.spaces import Choice, Pool, Real, Space
from tests.campaign.helpers import advanced, campaign, line, measured, trade_off

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_the_budget_counts_all_results_and_a_raise_is_a_failed_run(capsys):
    def f(x):
        if x["x"] > 0.75:
            raise OverflowError("it boiled over")
        return trade_off(x)

    one = line()
    one.tell({"x": 0.1, "a": 0.1, "b": 0.01})
    results = one.run(f, 8)
    assert len(results) == 8 and "8/8" in capsys.readouterr().err and one.pending.empty
    failed = results.x > 0.75
    assert failed.any() and (results.a.isna() == failed).all()
    assert set(results.failure[failed]) == {"OverflowError: it boiled over"}


def test_a_return_that_is_no_result_stops_the_run():
    one = line()
    with pytest.raises(ValueError, match=r"f must return a dict .* got \(1, 2\) in run 1"):
        one.run(lambda x: (1, 2), 4, progress=False)
    assert len(one.pending) == 1 and one.results.empty


def test_a_slow_evaluation_holds_up_no_other_worker():
    calls, enough = [], threading.Event()

    def f(x):
        calls.append(x)
        if len(calls) == 1:
            assert enough.wait(120)
        if len(calls) == 8:
            enough.set()
        return trade_off(x)

    with ThreadPoolExecutor(2) as pool:
        results = line().run(f, 8, pool, 2, progress=False)
    assert len(calls) == len(results) == 8 and results.a.notna().all()


def test_after_ctrl_c_the_same_call_resumes_as_if_unbroken(tmp_path):
    calls = []

    def f(x):
        calls.append(x)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return trade_off(x)

    with pytest.raises(KeyboardInterrupt):
        line().run(f, 8, save_to=tmp_path / "c.json", progress=False)
    resumed = line(seed=None).run(f, 8, save_to=tmp_path / "c.json", progress=False)
    assert_frame_equal(resumed, line().run(trade_off, 8, progress=False), check_exact=True)
    assert len(calls) == 9 and os.listdir(tmp_path) == ["c.json"]
    with pytest.raises(FileExistsError, match="holds other runs"):
        advanced(line(seed=5), 1, 2, trade_off).run(f, 9, save_to=tmp_path / "c.json")


def test_a_killed_process_loses_no_finished_result(tmp_path):
    script = (
        "import os, sys\nfrom tests.campaign.helpers import line, trade_off\ncalls = []\n"
        "f = lambda x: os._exit(9) if len(calls) == 3 else calls.append(x) or trade_off(x)\n"
        "line().run(f, 4, save_to=sys.argv[1], progress=False)"
    )
    command = [sys.executable, "-c", script, tmp_path / "c.json"]
    assert subprocess.run(command, cwd=FIXTURES.parents[1]).returncode == 9
    calls = []
    results = line().run(lambda x: calls.append(x) or trade_off(x), 4, save_to=tmp_path / "c.json")
    assert len(calls) == 1 and results.run.tolist() == [1, 2, 3, 4]


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_dask_cluster_survives_a_killed_worker(tmp_path, local_cluster):
    from distributed import Client

    def f(marker, x):
        try:
            os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
        except FileExistsError:
            return {"a": x["x"], "b": x["x"] ** 2}
        os._exit(1)

    with local_cluster() as cluster, Client(cluster) as client:
        results = line().run(functools.partial(f, str(tmp_path / "died")), 7, client, 2)
    assert (tmp_path / "died").exists() and results.a.tolist() == results.x.tolist()
    assert results.x.nunique() == 7


def test_a_run_stops_with_a_warning_when_the_pool_runs_out():
    one = Campaign(Pool({"x": [0.1, 0.2, 0.4]}), {"a": "max", "b": "min"})
    with pytest.warns(UserWarning, match="run out at 3 of 5"):
        assert sorted(one.run(trade_off, 5, workers=2, progress=False).x) == [0.1, 0.2, 0.4]


def pooled():
    table = pandas.DataFrame({"x": [k / 20 for k in range(20)], "kind": ["None", "b"] * 10})
    pool = Pool(table, descriptors={"kind": {"None": [1.0], "b": [2.0]}})
    return Campaign(pool, {"a": 0.5, "b": "min"}, {"b": (None, 0.9)}, r2bo.StandardR2Utility())


@pytest.mark.parametrize(("make", "options"), [(campaign, {}), (pooled, {"f": trade_off})])
def test_a_loaded_campaign_suggests_what_the_unbroken_one_does(make, options, tmp_path):
    unbroken = advanced(make(), 3, **options)
    unbroken.abandon(unbroken.ask(2)[:1])
    unbroken.save(tmp_path / "c.json")
    resumed = Campaign.load(tmp_path / "c.json")
    for one in (unbroken, resumed):
        advanced(one, 1, 2, **options)
    assert_frame_equal(resumed.results, unbroken.results, check_exact=True)
    assert_frame_equal(resumed.pending, unbroken.pending, check_exact=True)


def test_two_writers_at_once_drop_none_of_each_others_results(tmp_path, monkeypatch):
    path, first = tmp_path / "c.json", line()
    sheet = measured(first.ask(2), trade_off)
    first.save(path)
    writers = [Campaign.load(path), Campaign.load(path)]
    monkeypatch.setattr(os, "fsync", lambda _: time.sleep(0.2))
    for one, row in zip(writers, sheet.to_dict("records"), strict=True):
        one.tell(row)
    with pytest.warns(UserWarning, match="kept as .*c.1.json"), ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda one: one.save(path), writers))
    assert sorted(Campaign.load(file).results.run[0] for file in tmp_path.iterdir()) == [1, 2]


def test_a_correction_replaces_the_campaigns_own_file(tmp_path):
    advanced(line(), 1, 2, trade_off).save(tmp_path / "c.json")
    one = Campaign.load(tmp_path / "c.json")
    one.tell({"run": 1, "a": 7}, replace=True)
    one.save(tmp_path / "c.json")
    assert (
        os.listdir(tmp_path) == ["c.json"] and Campaign.load(tmp_path / "c.json").results.a[0] == 7
    )


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("campaign_*")), ids=lambda path: path.stem)
def test_each_fixture_opens_whole(path, tmp_path):
    saved, one = json.loads(path.read_text()), Campaign.load(path)
    one.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    assert all(again[key] == saved[key] for key in saved if key != "version")
    assert len(one.results) == 12 and len(one.pending) == 1 and len(one.ask(2)) == 2


def test_other_files_and_own_utilities_get_a_clear_error(tmp_path):
    with pytest.raises(ValueError, match="campaign saved by r2bo, got an r2bo run"):
        Campaign.load(FIXTURES / "run_v1.json")
    path, utility = tmp_path / "c.json", r2bo.R2Utility(lambda Y: Y)
    advanced(line(utility=utility), 1, 2, trade_off).save(path)
    with pytest.raises(ValueError, match="utility must be given"):
        Campaign.load(path)
    assert len(Campaign.load(path, utility=utility).results) == 2
    path.write_text(path.read_text().replace('"inputs": [', '"inputs": [1, '))
    with pytest.raises(ValueError, match="damaged"):
        Campaign.load(path, utility=utility)


def test_a_function_that_cannot_reach_the_workers_uses_no_budget():
    one = line()
    with ProcessPoolExecutor(1) as pool, pytest.raises(TypeError, match="f must be picklable"):
        one.run(lambda x: trade_off(x), 3, pool, progress=False)
    assert one.results.empty


def test_a_bad_return_loses_no_other_workers_result():
    one, barrier = line(), threading.Barrier(3)

    def f(x):
        if barrier.wait(60) == 0:
            return None
        time.sleep(0.3)
        return trade_off(x)

    with pytest.raises(ValueError, match="f must return a dict"):
        one.run(f, 3, workers=3, progress=False)
    assert (len(one.results), len(one.pending)) == (2, 1)


def test_a_file_with_the_objectives_in_another_order_is_not_resumed(tmp_path):
    line().run(trade_off, 2, save_to=tmp_path / "c.json", progress=False)
    other = Campaign(line().space, {"b": "min", "a": "max"})
    with pytest.raises(FileExistsError, match="other runs"):
        other.run(trade_off, 3, save_to=tmp_path / "c.json", progress=False)


def test_a_stale_save_does_not_silently_undo_an_abandoned_run(tmp_path):
    batch = (one := line()).ask(2)
    one.save(path := tmp_path / "c.json")
    (other := Campaign.load(path)).abandon(batch)
    other.save(path)
    with pytest.warns(UserWarning, match="It is kept as"):
        one.save(path)


def test_a_stale_save_does_not_silently_bring_back_a_cleared_result(tmp_path):
    (one := advanced(line(), 1, 2, trade_off)).save(path := tmp_path / "c.json")
    (other := Campaign.load(path)).tell({"run": 1, "a": None}, replace=True)
    other.save(path)
    with pytest.raises(FileExistsError, match="Campaign.load"):
        one.run(trade_off, 3, save_to=path, progress=False)
    with pytest.warns(UserWarning, match="It is kept as"):
        one.save(path)
    assert Campaign.load(tmp_path / "c.1.json").results.a.isna().tolist() == [True, False]


@pytest.mark.parametrize(("budget", "workers"), [(30, 1), (30, 3), (4, 1)])
def test_a_function_that_always_raises_stops_early_and_uses_no_budget(budget, workers, tmp_path):
    calls, options = [], {"workers": workers, "save_to": tmp_path / "c.json", "progress": False}
    with pytest.raises(RuntimeError, match="KeyError: 'typo'.*max_failures") as caught:
        line().run(lambda x: calls.append(x) or x["typo"], budget, **options)
    assert isinstance(caught.value.__cause__, KeyError) and len(calls) <= min(budget, 10)
    results = line().run(trade_off, min(budget, 12), **options)
    assert len(results) == min(budget, 12) and results.a.notna().all()


def test_a_function_that_breaks_later_stops_too_and_real_failures_can_be_allowed():
    one, calls = line(num_initial=99), []
    with pytest.raises(RuntimeError, match="24 in a row"):
        one.run(lambda x: calls.append(x) or trade_off(x if len(calls) < 3 else {}), 60)
    assert (len(one.results), len(one.pending)) == (2, 24)
    assert line().run(lambda x: 1 / 0, 9, max_failures=10).a.isna().sum() == 9


class Unpicklable(Exception):
    def __init__(self, code, text):
        super().__init__(f"{text} ({code})")


def fragile(x):
    if x["x"] > 0.5:
        raise Unpicklable(7, "no licence")
    return trade_off(x)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("pickles_causes", [False, True])
def test_an_exception_that_cannot_be_pickled_is_a_failed_run(pickles_causes, monkeypatch):
    if pickles_causes:  # as after `import distributed`
        monkeypatch.setitem(copyreg.dispatch_table, RuntimeError, pickle_exception)
    with ProcessPoolExecutor(1) as pool:
        results = line().run(fragile, 4, pool, progress=False)
    assert (results.failure.str.contains("Unpicklable: no licence") == (results.x > 0.5)).all()


def test_an_executor_that_is_shut_down_stops_the_run():
    one, pool = line(), ThreadPoolExecutor(1)

    def f(x):
        time.sleep(0.2)
        pool.shutdown(wait=False, cancel_futures=True)
        return trade_off(x)

    with pytest.raises(RuntimeError, match="shutdown|must stay open"):
        one.run(f, 3, pool, 3, progress=False)
    assert (len(one.results), len(one.pending)) == (1, 2)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_on_dask_no_result_and_no_budget_is_lost(tmp_path, local_cluster, monkeypatch):
    from distributed import Client

    first = line().ask().x[0]

    def f(x):
        time.sleep(0 if x["x"] == first else 1)
        return None if x["x"] == first else {"a": 1, "b": 2}

    with local_cluster() as cluster, Client(cluster) as client:
        with pytest.raises(ValueError, match="f must return a dict"):
            (one := line()).run(f, 2, client, 2, progress=False)
        assert one.results.run.tolist() == [2]
        (tmp_path / "only_here.py").write_text("def f(x):\n    return {'a': 1, 'b': 2}\n")
        monkeypatch.syspath_prepend(tmp_path)  # the workers have started without it
        with pytest.raises(RuntimeError, match="No module named 'only_here'"):
            (one := line()).run(__import__("only_here").f, 20, client, 2, progress=False)
        assert one.results.empty


@pytest.mark.parametrize("make", [campaign, pooled])
def test_the_order_of_a_files_keys_means_nothing(make, tmp_path):
    one = advanced(make(), 3, f=measured.__defaults__[0] if make is campaign else trade_off)
    one.save(path := tmp_path / "c.json")
    path.write_text(json.dumps(json.loads(path.read_text()), sort_keys=True))
    assert_frame_equal((loaded := Campaign.load(path)).results, one.results)
    assert_frame_equal(loaded.ask(), one.ask(), check_exact=True)


def test_a_first_format_file_whose_keys_were_sorted_is_refused_with_a_remedy(tmp_path):
    saved, path = json.loads((FIXTURES / "campaign_v1.json").read_text()), tmp_path / "c.json"
    path.write_text(json.dumps(saved, sort_keys=True))
    with pytest.raises(ValueError, match='Add the key "order"'):
        Campaign.load(path)
    parts = {"inputs": saved["space"]["inputs"], **{k: saved[k] for k in ("objectives", "limits")}}
    order = {key: list(part) for key, part in parts.items()}
    path.write_text(json.dumps(saved | {"order": order}, sort_keys=True))
    expected = Campaign.load(FIXTURES / "campaign_v1.json").results
    assert_frame_equal(Campaign.load(path).results, expected)


@pytest.mark.parametrize("damage", [('"run": 2,', '"run": 1,'), ('"seed":', '"runs": [], "seed":')])
def test_a_file_with_a_run_or_a_key_twice_is_refused(damage, tmp_path):
    advanced(line(), 1, 2, trade_off).save(path := tmp_path / "c.json")
    path.write_text(path.read_text().replace(*damage))
    with pytest.raises(ValueError, match="damaged"):
        Campaign.load(path)


@pytest.mark.parametrize("sizes", [(2, 2), (1, 3), (3, 1)])
@pytest.mark.parametrize("make", [line, lambda: r2bo.Optimizer([[0], [1]], 2)])
def test_two_copies_that_each_ask_and_save_are_noticed(make, sizes, tmp_path):
    (first := make()).save(path := tmp_path / "c.json")
    copies = [type(first).load(path) for _ in sizes]
    for one, q in zip(copies, sizes, strict=True):
        one.ask(q)
    copies[0].save(path)
    with pytest.warns(UserWarning, match="kept as .*c.1.json.* same runs"):
        copies[1].save(path)
    kept = (type(first).load(tmp_path / name) for name in ("c.1.json", "c.json"))
    assert tuple(len(one.pending) for one in kept) == sizes


def test_saving_outlasts_a_reader_a_mount_without_chmod_and_a_power_cut(tmp_path, monkeypatch):
    (one := line()).save(path := tmp_path / "c.json")
    replace, refusals, synced = os.replace, [PermissionError()] * 2, []

    def held(*names):
        if refusals:
            raise refusals.pop()
        replace(*names)

    def no_chmod(*_):
        raise PermissionError

    monkeypatch.setattr(os, "replace", held)
    monkeypatch.setattr(shutil, "copymode", no_chmod)
    monkeypatch.setattr(os, "fsync", lambda handle: synced.append(os.fstat(handle).st_ino))
    one.ask(), one.save(path)
    assert len(Campaign.load(path).pending) == 1 and synced[-1] == tmp_path.stat().st_ino


def test_no_run_is_repeated_once_the_best_corner_is_found():
    sizes = {"low": 1, "middle": 2, "high": 3}
    space = Space({"T": Real(30, 110), "h": Real(1, 8), "k": Choice(list(sizes))})

    def f(p):
        k = sizes[p["k"]]
        return {"f": k * p["T"] * p["h"] / 10, "g": 10 / p["h"] + 100 / p["T"] - k}

    runs = advanced(Campaign(space, {"f": "max", "g": "min"}, seed=0), 9, 4, f).results
    points = np.column_stack([runs["T"] / 80, runs.h / 7, runs.k.map(sizes)])
    assert runs.f.max() == 264 and pdist(points, "chebyshev").min() > 0.02


@pytest.mark.parametrize("step", [None, 0.1])
def test_an_abandoned_run_is_not_offered_again(step, tmp_path):
    space = Space({"x": Real(0, 1, step=step), "y": Real(0, 1, step=step)})
    one = Campaign(space, {"a": "max"}, seed=0)
    advanced(one, 1, 6, lambda p: {"a": p["x"] + p["y"]})
    offered = []
    for _ in range(5):
        one.abandon(batch := one.ask())
        one.save(tmp_path / "c.json")
        one, offered = Campaign.load(tmp_path / "c.json"), [*offered, *batch[["x", "y"]].to_numpy()]
    assert pdist(offered, "chebyshev").min() > 0.02 and np.sum(offered[1]) > 1.8


def test_a_function_that_never_gives_a_result_does_not_spend_the_budget():
    one = line()
    with pytest.raises(ValueError, match=r"got none for \['b'\] in 8 runs"):
        one.run(lambda x: {"a": x["x"]}, 40, progress=False)
    assert one.results.a.notna().sum() == 8
    sometimes = one.run(lambda x: trade_off(x) if x["x"] > 0.1 else {"a": 0}, 18, progress=False)
    assert len(sometimes) == 18
