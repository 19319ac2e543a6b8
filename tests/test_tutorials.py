from pathlib import Path

import jupytext
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "tutorials"


@pytest.mark.parametrize("script", sorted(FOLDER.glob("*.py")), ids=lambda path: path.stem)
def test_the_notebook_matches_its_text_shows_pictures_and_runs(script, monkeypatch):
    text, saved = jupytext.read(script), jupytext.read(script.with_suffix(".ipynb"))
    assert [cell.source for cell in saved.cells] == [cell.source for cell in text.cells]
    monkeypatch.setenv("R2BO_SMOKE_TEST", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    fresh = NotebookClient(text, timeout=300, resources={"metadata": {"path": FOLDER}}).execute()
    for notebook in (saved, fresh):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        assert any("image/png" in output.get("data", {}) for output in outputs)
