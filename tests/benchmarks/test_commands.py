"""Every benchmark runs at a tiny size. No time is asserted."""

import sys

import pytest

from benchmarks import cases, demo, growth, paper, quality, speed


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
        len(list(tmp_path.glob("*.png"))) == 4
        and "qLogNParEGO" in (tmp_path / "peers.md").read_text()
    )


def test_speed(tmp_path):
    small = ["--objectives", "2", "--seeds", "1", "--repeats", "1", "--no-kernel"]
    small += ["--cases", "list", "--problems", "gmm_2", "--stages", "8", "--runs", "1"]
    speed.main(
        [*small, "--methods", "D1", "qLogNEHVI", "Optimizer", "GPSampler", "--out", str(tmp_path)]
    )
    page = (tmp_path / "speed.md").read_text()
    assert "x**" in page and "failed" not in page and (tmp_path / "speed.png").exists()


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


def test_growth(tmp_path):
    growth.main(["--sizes", "--cases", "ten", "--repeats", "1", "--out", str(tmp_path)])
    page = (tmp_path / "growth.md").read_text()
    assert "| 1.0x |" in page and "ten objectives" in page and "failed" not in page


def test_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(
        sys, "argv", ["demo", "--evaluations", "2", "--picture", str(tmp_path / "front.png")]
    )
    demo.main()
    assert "Sobol search" in capsys.readouterr().out and (tmp_path / "front.png").exists()
