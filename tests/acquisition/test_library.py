"""`optimize_acqf_discrete` on arrays, memory maps and Dask arrays, and with workers."""

import concurrent.futures
import os
import threading
import tracemalloc

import dask.array
import numpy as np
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.multi_objective.objective import GenericMCMultiOutputObjective
from distributed import Client

import r2bo
from benchmarks import custom
from r2bo._engine.backends.numba.gains import NumbaGains
from r2bo._optim import library
from tests.helpers import LogEUI, data, gp, rand, sampler

BITS = (np.random.default_rng(0).random((900, 24)) < 0.3).astype(np.uint8)
search = r2bo.optimize_acqf_discrete


@pytest.fixture
def acqf(monkeypatch):
    monkeypatch.setattr(library, "_TASK_ROWS", 150)
    X = torch.from_numpy(BITS[:20]).double()
    Y = torch.stack([X[:, :12].mean(1), X[:, 8:].mean(1) - X[:, 0]], 1)
    model = custom.SubclassGP(X, Y, covar_module=custom.TanimotoKernel())
    return LogEUI(model, X, sampler=sampler(32), seed=0)


def mapped(tmp_path, rows=BITS):
    np.save(tmp_path / "rows.npy", rows)
    return np.load(tmp_path / "rows.npy", mmap_mode="r")


def test_every_kind_of_array_gives_the_picks_of_a_tensor(acqf, tmp_path):
    expected = search(acqf, 5, torch.from_numpy(BITS).double())
    before = BITS.copy()
    kinds = [
        BITS,
        BITS > 0,
        BITS.astype(">f4"),
        np.asfortranarray(BITS),
        torch.from_numpy(BITS),
        mapped(tmp_path),
        dask.array.from_array(BITS, (200, 10)),
    ]
    for choices in kinds:
        rows, values, places = search(acqf, 5, choices, return_indices=True)
        torch.testing.assert_close((rows, values), expected)
        assert np.array_equal(BITS[places.numpy()], rows)
    assert np.array_equal(BITS, before)


def test_a_memory_map_is_never_read_whole(acqf, tmp_path):
    choices = mapped(tmp_path, np.tile(BITS, (10, 1)).astype(float))
    search(acqf, 2, BITS)
    tracemalloc.start()
    search(acqf, 2, choices)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.7 * choices.nbytes


def test_bad_choices_are_named(acqf):
    with_nan = BITS.astype(float)
    with_nan[777, 3] = np.nan
    lazy = dask.array.from_array(BITS)
    for choices, message in [
        (with_nan, "choices must be finite, got nan in row 777, column 3"),
        (np.ma.masked_invalid(with_nan), "in row 777"),
        (BITS[:, :20], "choices must have 24 columns, one per input, got 20"),
        (BITS[:2], "at least q=3 rows, got 2"),
        (BITS[0], "shape n x D"),
        (BITS.astype(str), "numbers or booleans"),
        (torch.from_numpy(BITS) + 1j, "real numbers or booleans.*complex"),
        (torch.from_numpy(BITS).to_sparse(), "choices must be dense"),
        (lazy[lazy[:, 0] > 0], r"known shape, got \(nan, 24\). Call its compute_chunk_sizes"),
        (BITS.tolist(), "got list"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            search(acqf, 3, choices)
    other = qLogExpectedImprovement(gp(acqf.X_baseline, acqf.X_baseline[:, :1]), 0.0)
    with pytest.raises(TypeError, match="acq_function must be one of r2bo's"):
        search(other, 3, BITS)


@pytest.mark.parametrize("is_grid", [False, True])
@pytest.mark.parametrize("dtypes", [(torch.float, torch.double), (torch.double, torch.float)])
def test_points_are_avoided_whatever_their_precision(is_grid, dtypes):
    X, Y = data()
    acqf = LogEUI(gp(X, Y), X)
    levels = torch.linspace(0.1, 0.9, 5, dtype=torch.double) + 0.01
    rows = torch.cartesian_prod(levels, levels)
    best_first = rows[acqf(rows[:, None]).argsort(descending=True)]
    avoided = best_first[:3].to(dtypes[1])
    if is_grid:
        grid = [levels.to(dtypes[0])] * 2
        found, _ = r2bo.optimize_acqf_discrete_local_search(acqf, grid, 1, X_avoid=avoided)
    else:
        found, _ = search(acqf, 1, rows.to(dtypes[0]).numpy(), X_avoid=avoided.numpy())
    torch.testing.assert_close(found[0].float(), best_first[3].float())


def test_a_copy_of_a_pending_row_comes_after_rows_that_improve_nothing():
    X = torch.linspace(0, 1, 9, dtype=torch.double)[:, None]
    model = r2bo.fit_model(X, torch.cat([X, X], 1), [[0], [1]])
    rows = X.new_tensor([[0.95], [0.1], [0.2], [0.95]])
    acqf = LogEUI(model, X[:-1])
    assert search(acqf, 4, rows)[0].flatten().tolist() == [0.95, 0.2, 0.1, 0.95]
    acqf.set_X_pending(rows[:1])
    assert search(acqf, 2, rows)[0].flatten().tolist() == [0.2, 0.1]


def test_a_long_search_shows_its_progress(acqf, monkeypatch, capsys):
    monkeypatch.setattr("r2bo._support.progress._DELAY", 0.0)
    search(acqf, 3, BITS, progress=True)
    shown = capsys.readouterr().err
    assert "900/900" in shown and "3/3" in shown


class Losing(concurrent.futures.ThreadPoolExecutor):
    """It loses its second task, and breaks after the fourth."""

    count = 0

    def submit(self, function, *arguments):
        self.count += 1
        if self.count > 4:
            raise concurrent.futures.BrokenExecutor
        return super().submit((lambda _: 1 / 0) if self.count == 2 else function, *arguments)


def test_a_pool_that_breaks_changes_no_pick_and_hides_no_error(acqf):
    with Losing(2) as pool:
        torch.testing.assert_close(search(acqf, 4, BITS, executor=pool), search(acqf, 4, BITS))
    with Losing(2) as pool, pytest.raises(ValueError, match="row 0"):
        search(acqf, 4, BITS * np.nan, executor=pool)


def test_a_process_pool_refuses_a_function_that_cannot_be_pickled():
    X, Y = data()
    objective = GenericMCMultiOutputObjective(lambda samples, X=None: samples.exp())
    acqf = LogEUI(gp(X, Y), X, objective=objective)
    message = r"^acq_function must be picklable.{,200}lambda.{,50}$"
    with concurrent.futures.ProcessPoolExecutor(1) as pool, pytest.raises(TypeError, match=message):
        search(acqf, 2, rand(10, 2), executor=pool)


def test_dask_workers_read_their_own_parts_and_one_may_be_lost(acqf, local_cluster, tmp_path):
    here = os.getpid()

    def read(block, block_id=None):
        if os.getpid() != here:
            (tmp_path / f"read {block_id[0]}").touch()
            if block_id[0] == 3 and not (tmp_path / "lost").exists():
                (tmp_path / "lost").touch()
                os._exit(1)
        return block

    plain = dask.array.from_array(BITS, (150, -1))
    expected = search(acqf, 4, BITS)
    with local_cluster() as cluster, Client(cluster) as client:
        for choices in (plain.map_blocks(read, meta=BITS[:0]), BITS):
            found = search(acqf, 4, choices, executor=client)
            torch.testing.assert_close(found, expected, rtol=0, atol=0)
    assert len(list(tmp_path.glob("read *"))) == 6 and (tmp_path / "lost").exists()


@pytest.mark.parametrize("count", [1, 2])
def test_a_search_scores_rows_on_the_users_number_of_threads(count, monkeypatch, set_threads):
    X, Y = data(M=3)
    acqf = LogEUI(gp(X, Y), X)
    choices = rand(2000, X.shape[1])
    best = choices[acqf(choices[:, None]).argmax()]
    on_arrays = NumbaGains.on_arrays
    threads = set()

    def watched(*arguments):
        threads.add(threading.get_ident())
        return on_arrays(*arguments)

    monkeypatch.setattr(NumbaGains, "on_arrays", watched)
    set_threads(count)
    rows, _ = search(acqf, 1, choices)
    assert torch.get_num_threads() == count
    assert (len(threads) > 1) == (count > 1)
    assert rows[0].equal(best)
