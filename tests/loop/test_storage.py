import gzip
import json
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import optuna
import pytest
import torch

import r2bo
from r2bo import Optimizer
from r2bo.integrations.optuna import R2Sampler
from tests.campaign.helpers import advanced, line, trade_off
from tests.helpers import UNIT_SQUARE, bowls, tensor
from tests.loop.test_optimizer import run

FIXTURE = Path(__file__).parents[1] / "fixtures" / "run_v1.json"


@pytest.mark.parametrize("told", [0, 3, 9])
@pytest.mark.parametrize(
    "options",
    [
        dict,
        lambda: {
            "utility": r2bo.HypervolumeUtility([-2, torch.nan]),
            "schedule": r2bo.RandomizedGreedySchedule(0.5),
        },
        lambda: {
            "utility": r2bo.StandardR2Utility(
                weights=r2bo.weights.ImportanceWeights(torch.tensor([0.3, 0.7]))
            ),
            "schedule": None,
        },
        lambda: {
            "utility": r2bo.D1Utility(torch.rand(5, 2)),
            "maximize": [True, False],
            "schedule": r2bo.ThresholdSchedule(0.5, 8),
        },
    ],
)
def test_a_resumed_run_suggests_what_the_unbroken_one_does(options, told, tmp_path):
    unbroken = run(Optimizer(UNIT_SQUARE.float(), 2, **options()), bowls, told)
    unbroken.tell(unbroken.ask(2)[0], [torch.nan, torch.nan])
    unbroken.save(tmp_path / "run.json")
    resumed = Optimizer.load(tmp_path / "run.json")
    for optimizer in (unbroken, resumed):
        run(optimizer, bowls, 3, 2)
    for name in ("X", "Y", "pending"):
        torch.testing.assert_close(
            getattr(resumed, name), getattr(unbroken, name), rtol=0, atol=0, equal_nan=True
        )
    assert os.listdir(tmp_path) == ["run.json"]


def test_a_users_own_code_is_asked_for_again(tmp_path):
    custom = {"utility": r2bo.R2Utility(lambda Y: Y), "schedule": lambda n: 0.5}
    unbroken = run(Optimizer(UNIT_SQUARE, 2, **custom), bowls, 7)
    unbroken.save(tmp_path / "run.json")
    with pytest.raises(ValueError, match="schedule must be given"):
        Optimizer.load(tmp_path / "run.json", utility=custom["utility"])
    assert torch.equal(Optimizer.load(tmp_path / "run.json", **custom).ask(), unbroken.ask())


def test_the_version_1_fixture_opens_whole(tmp_path):
    saved, optimizer = json.loads(FIXTURE.read_text()), Optimizer.load(FIXTURE)
    assert torch.equal(optimizer.X, tensor(saved["X"])) and len(optimizer.X) == 11
    assert optimizer.Y.isnan().sum() == 4 and len(optimizer.pending) == 1
    optimizer.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    assert all(again[key] == saved[key] for key in saved if key != "version")
    assert optimizer.ask(2).isfinite().all()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: b"", "not JSON"),
        (lambda text: pickle.dumps({"a": 1}), "not JSON"),
        (lambda text: b"[1, 2]", "other JSON"),
        (lambda text: text.replace(b'"version": 1', b'"version": 99'), "Upgrade r2bo"),
        (lambda text: text.replace(b'"pending":', b'"gone":'), "damaged"),
        (lambda text: text.replace(b"StandardR2Utility", b"os.system"), "damaged"),
    ],
)
def test_other_files_get_a_clear_error(damage, message, tmp_path):
    (tmp_path / "bad").write_bytes(damage(FIXTURE.read_bytes()))
    with pytest.raises(ValueError, match=message):
        Optimizer.load(tmp_path / "bad")


def test_a_process_killed_during_save_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "run.json"
    path.write_bytes(FIXTURE.read_bytes())
    script = (
        "import os, sys, time, r2bo\n"
        "optimizer = r2bo.Optimizer.load(sys.argv[1])\n"
        "optimizer.tell([0.5, 15], [1, 2, 3])\n"
        "os.fsync = lambda file: (os.ftruncate(file, 100), print('saving', flush=True), "
        "time.sleep(60))\n"
        "optimizer.save(sys.argv[1])\n"
    )
    with subprocess.Popen([sys.executable, "-c", script, path], stdout=subprocess.PIPE) as process:
        assert process.stdout.readline().strip() == b"saving"
        process.kill()
    assert path.read_bytes() == FIXTURE.read_bytes()


@pytest.mark.parametrize(
    ("version", "has_news"),
    [
        (2, lambda saved: saved["rules"] is False and saved["columns"]["Y"] == ["gain", "cost"]),
        (3, lambda saved: saved["num_initial"] == 5 and saved["Y"][2][1] == "inf"),
        (4, lambda saved: len(saved["abandoned"]) == 1 and saved["numbers"][:2] == [2, 1]),
        (5, lambda saved: saved["asked"]["9"] is None),
    ],
)
def test_each_later_fixture_opens_whole(version, has_news, tmp_path):
    path = FIXTURE.with_name(f"run_v{version}.json")
    saved, optimizer = json.loads(path.read_text()), Optimizer.load(path)
    optimizer.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    assert all(again[key] == saved[key] for key in saved if key != "version") and has_news(again)
    assert optimizer.ask(2).isfinite().all()


def pickled(release):
    """Return objects that a release pickled, with what it said of them as plain values."""
    return pickle.loads(gzip.decompress(FIXTURE.with_name(f"pickle_{release}.pkl.gz").read_bytes()))


@pytest.mark.parametrize("release", ["7b39482", "f93f182", "eacee06", "8a6f01e"])
def test_an_optimizer_and_a_sampler_pickled_by_a_release_go_on(release):
    old = pickled(release)
    optimizer = pickle.loads(pickle.dumps(old["optimizer"]))
    assert all(getattr(optimizer, name).tolist() == old[name] for name in ("X", "Y", "pending"))
    assert torch.pdist(torch.cat([optimizer.ask(2), tensor(old["pending"])])).min() > 0.01
    values = []
    for sampler in (old["sampler"], R2Sampler(old["sampler"]._utility, old["sampler"]._seed)):
        study = optuna.create_study(directions=["minimize"] * 2, sampler=sampler)
        study.optimize(lambda t: ((x := t.suggest_float("x", 0, 1)) ** 2, (x - 0.2) ** 2), 8)
        values.append([trial.params["x"] for trial in study.trials])
    assert values[0] == values[1] and np.median(values[0][4:]) < 0.25  # the front ends at 0.2


@pytest.mark.parametrize("release", ["f93f182", "eacee06"])
def test_campaigns_and_a_model_pickled_by_a_release_go_on(release, tmp_path):
    old = pickled(release)
    for one, results in zip(old["campaigns"], old["results"], strict=True):
        assert one.results.to_csv() == results and len(one.pending) == 1
        assert one.ask().run[0] == 15 and len(one.shortlist(2)) == 2 and "1 answered" in repr(one)
        one.save(path := tmp_path / f"{type(one.space).__name__}.json")
        assert json.loads(path.read_text())["version"] == 3
    (X, Y), point = old["model_data"], tensor([[0.4] * 3])
    assert r2bo.qLogExpectedUtilityImprovement(old["model"], X).path == "tuned"
    new = r2bo.fit_model(X, Y, [[0] * 3, [1] * 3])
    assert b"r2bo._" not in pickle.dumps(new)
    new.load_state_dict(old["state_dict"])
    torch.testing.assert_close(old["model"].posterior(point).mean, tensor(old["mean"]))
    torch.testing.assert_close(new.posterior(point).mean, tensor(old["mean"]), rtol=1e-2, atol=0)


def test_formulas_retired_labels_notes_and_utilities_pickled_by_a_release_go_on():
    old = pickled("8a6f01e")
    for one, results in zip(old["campaigns"], old["results"], strict=True):
        assert one.results.to_csv() == results and len(one.pending) == 1
    coating, pool = old["campaigns"]
    asked = coating.ask(where={"humidity": 50})
    assert asked.run[0] == 15 and asked.solvent[0] in ("MEK", "xylene")
    assert pool.ask().x[0] < 0.95 and "1 answered" in repr(pool)
    values = [utility(old["model_data"][1]).item() for utility in old["utilities"]]
    assert values == pytest.approx(old["utility_values"], rel=1e-12)


class Named(r2bo.Campaign):
    name = "none"


def twice(n):
    return 2.0


def test_a_pickle_holds_the_json_the_users_code_and_no_private_class(tmp_path):
    optimizer = run(Optimizer(UNIT_SQUARE.float(), 2, seed=0), bowls, 2, 4)
    campaign = advanced(line(), 2, 3, trade_off)
    for one in (optimizer, campaign):
        one.save(path := tmp_path / type(one).__name__)
        content = pickle.dumps(one)
        assert path.read_bytes() in content
        assert re.findall(rb"r2bo\.[\w.]+", content) == [b"r2bo._compat"]
        copied = pickle.loads(content)
        assert str(copied.ask(2)) == str(one.ask(2))
        copied.save(path)  # it knows the file, and so keeps no copy and gives no warning
    named = Named(campaign.space, campaign.objectives, utility=r2bo.R2Utility(torch.tanh))
    named.name = "first"
    named = pickle.loads(pickle.dumps(named))
    assert type(named) is Named and named.name == "first"
    assert named._log.strategy.utility.scalarization.function is torch.tanh
    scheduled = pickle.loads(pickle.dumps(Optimizer(UNIT_SQUARE, 2, schedule=twice)))
    assert scheduled._log.strategy.schedule is twice


def test_an_abandoned_point_is_not_offered_again_also_after_saving(tmp_path):
    optimizer = run(Optimizer(UNIT_SQUARE, 2, seed=0), bowls, 2, 4)
    optimizer.abandon(first := optimizer.ask())
    optimizer.save(tmp_path / "run.json")
    assert torch.equal(second := optimizer.ask(), Optimizer.load(tmp_path / "run.json").ask())
    assert (first - second).abs().max() > 0.02


def test_saving_never_destroys_what_a_run_does_not_hold(tmp_path):
    path, first = tmp_path / "run.json", run(Optimizer(UNIT_SQUARE, 2, seed=0), bowls, 2)
    first.save(path)
    fork = Optimizer.load(path)
    run(first, bowls, 1).save(path)
    assert os.listdir(tmp_path) == ["run.json"]
    fork.tell([0.5, 0.5], [0, 0])
    for number, (lost, new) in enumerate([(first, fork), (fork, Optimizer(UNIT_SQUARE, 2))], 1):
        with pytest.warns(UserWarning, match=f"kept as .*run.{number}.json"):
            new.save(path)
        assert torch.equal(Optimizer.load(tmp_path / f"run.{number}.json").Y, lost.Y)
        assert torch.equal(Optimizer.load(path).Y, new.Y)
    path.write_text("notes")
    with pytest.warns(UserWarning, match="kept as"):
        first.save(path)
    assert (tmp_path / "run.3.json").read_text() == "notes"
