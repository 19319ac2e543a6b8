"""Every benchmark runs at a tiny size. No time is asserted."""

import sys

import numpy as np
import pytest
from botorch.optim import optimize_acqf

from benchmarks import (
    campaigns,
    cases,
    decisions,
    demo,
    devices,
    disconnected,
    growth,
    knowledge,
    large,
    library,
    loops,
    messy,
    optimum,
    paper,
    quality,
    robust,
    scale,
    speed,
    stopping,
)
from benchmarks.capped import Outcome
from benchmarks.changes import command as changes
from benchmarks.suite import command as suite
from benchmarks.suite import problems, regret


@pytest.fixture(autouse=True)
def _short_searches(monkeypatch):
    def short(acqf, bounds, q, *_, fixed_features=None, **__):
        keywords = {"fixed_features": fixed_features, "retry_on_optimization_warning": False}
        return optimize_acqf(acqf, bounds, q, 2, 8, {"maxiter": 2}, **keywords)

    for module in (decisions, disconnected, knowledge, loops, robust):
        monkeypatch.setattr(module, "optimize_acqf", short)


def in_this_process(function, *arguments, **_):
    """Stands in for `run_capped`, and spares an import of torch. The fifth tutorial runs that."""
    return Outcome([one for one in function(*arguments) if one is not None], 0.0, None)


def tiny(folder):
    return [
        "--tiny",
        "--seeds",
        "1",
        "--workers",
        "0",
        "--runs",
        str(folder / "raw"),
        "--out",
        str(folder),
    ]


def test_every_experiment_of_the_paper(tmp_path):
    paper.main(tiny(tmp_path))
    assert {path.stem for path in tmp_path.glob("*.png")} == {
        f"paper_{name}" for name in ("toy", *paper.EXPERIMENTS)
    }
    table = (tmp_path / "paper.md").read_text()
    assert "| rocket | J=exact |" in table and "| gmm_2 | randomized p=0.3 |" in table


def test_quality(tmp_path):
    quality.main(tiny(tmp_path))
    assert (
        len(list(tmp_path.glob("*.png"))) == 3
        and "qLogNParEGO" in (tmp_path / "peers.md").read_text()
    )


@pytest.mark.filterwarnings("ignore")  # from the peers
def test_speed(tmp_path, monkeypatch):
    monkeypatch.setattr(speed, "run_capped", in_this_process)
    small = ["--objectives", "2", "--seeds", "1", "--repeats", "1", "--no-kernel"]
    small += ["--data-sets", "1"]
    small += ["--cases", "list", "--problems", "gmm_2", "--stages", "8", "--runs", "1"]
    speed.main(
        [*small, "--methods", "D1", "qLogNEHVI", "Optimizer", "GPSampler", "--out", str(tmp_path)]
    )
    page = (tmp_path / "speed.md").read_text()
    assert "x**" in page and "failed" not in page and (tmp_path / "speed.png").exists()
    assert (tmp_path / "search.md").read_text().count("**") == 4


@pytest.mark.parametrize("name", ["constraints", "log", "kronecker", "joint", "discrete"])
@pytest.mark.filterwarnings("ignore:.*(cache_root|not p.d.)")  # from the peer
def test_each_case_passes_the_device_check_and_both_classes_run(name, monkeypatch):
    monkeypatch.setattr(cases, "fitted", lambda model: model.eval())
    case = cases.CASES[name]
    setup = cases.set_up(case.model, case.M, 10, 0)
    cases.check_device(case, setup, "cpu")
    for method in ("r2bo", "peer"):
        pick = cases.search(case, setup.X, 0, small=True)(cases.build(method, setup))
        assert pick.shape == (case.q, 6) and cases.pick_values(setup, [pick])[0] > 0


@pytest.mark.filterwarnings("ignore")  # from the peers
@pytest.mark.parametrize(
    ("module", "extra", "expected"),
    [
        (suite, ["--peer-seeds", "1"], "| truss | 3 | 2 | 1 |"),
        (messy, [], "| 1e300 where"),
        (campaigns, [], "the same, with a mixture"),
        (robust, [], "| MARS |"),
        (knowledge, [], "| fidelities | 1 | BoTorch |"),
        (decisions, [], "PairwiseGP and EUBO"),
        (large, [], "| dtlz2_13_10 | 13 | 10 |"),
        (disconnected, [], "| dtlz7 |"),
        (scale, [], "| a plate of 96 at 200 results |"),
        (changes, [], "| hyperbola | a `Condition` | 1 x 9 | 0 of 9 |"),
        (stopping, [], "| tnk | 30 |"),
        (optimum, [], "| OSY |"),
    ],
    ids=[
        "suite",
        "messy",
        "campaigns",
        "robust",
        "knowledge",
        "decisions",
        "large",
        "pieces",
        "scale",
        "changes",
        "stopping",
        "optimum",
    ],
)
def test_each_other_page(module, extra, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(module, "run_capped", in_this_process, raising=False)
    module.main([*tiny(tmp_path), *extra])
    (page,) = tmp_path.glob("*.md")
    assert expected in page.read_text()
    assert f"`python -m benchmarks.{page.stem} --seeds 1" in page.read_text()


def test_the_true_front_has_no_regret_and_random_points_have_much():
    X = np.zeros((200, 20))
    X[:, 0] = np.linspace(0, 1, 200) ** 2
    assert regret.regret("zdt1_20", X) == regret.LEAST
    assert regret.regret("zdt1_20", np.random.default_rng(0).random((100, 20))) == 1
    assert len(problems.ENTRIES) == 30 and all(map(regret.reference, problems.ENTRIES))


@pytest.mark.filterwarnings("ignore")  # from the peers
def test_growth(tmp_path, monkeypatch):
    monkeypatch.setattr(growth, "run_capped", in_this_process)
    growth.main(["--sizes", "--cases", "ten", "--repeats", "1", "--out", str(tmp_path)])
    page = (tmp_path / "growth.md").read_text()
    assert "| 1.0x |" in page and "ten objectives" in page and "failed" not in page


def test_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(
        sys, "argv", ["demo", "--evaluations", "2", "--picture", str(tmp_path / "front.png")]
    )
    demo.main()
    assert "Sobol search" in capsys.readouterr().out and (tmp_path / "front.png").exists()


@pytest.mark.simulated
@pytest.mark.filterwarnings("ignore:r2bo cannot import Triton")
def test_the_gpu_command_runs_on_the_simulated_device(tmp_path):
    speed.main(["--device", "sim", "--tiny", "--out", str(tmp_path)])
    page = (tmp_path / "device.md").read_text()
    assert "not tried" not in page and "r2bo divides the routes" in page.splitlines()[-1]


def test_the_routes_cross_above_the_last_size_at_which_the_host_is_faster():
    seconds = {10: (1, 2), 100: (3, 2), 1000: (4, 5), 10_000: (9, 6)}
    searches = {work: {"numba": host, "torch": device} for work, (host, device) in seconds.items()}
    assert "between 1.0e+03 and 1.0e+04" in devices.crossing(searches)


def test_the_library_benchmark(tmp_path, monkeypatch):
    monkeypatch.setattr(library, "run_capped", in_this_process)
    options = ["--tiny", "--seeds", "2", "--workers", "0", "--runs", str(tmp_path)]
    library.main([*options, "--out", str(tmp_path)])
    page = (tmp_path / "library.md").read_text()
    assert "memory map" in page and "| random picks | 0." in page
