import io
import os
import zipfile

import numpy as np
import openpyxl
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import r2bo
from r2bo._lab.sheets import tables as sheets
from r2bo.spaces import Choice, Pool, Real, Space
from tests.campaign.helpers import campaign, line, measured, trade_off


@pytest.fixture
def asked():
    one = campaign()
    return one, measured(one.ask(6)).round({"yield": 2, "cost": 2})


def told(rows):
    one = campaign()
    one.ask(6)
    one.tell(rows)
    return one


def text(sheet, **options):
    return sheet.to_csv(index=False, lineterminator="\n", **options)


CHANGES = {
    "clean": text,
    "index": lambda s: s.to_csv(),
    "order": lambda s: text(s.iloc[::-1, ::-1]),
    "names": lambda s: text(s.rename(columns={"yield": "Yield ", "base": " BASE"})),
    "labels": lambda s: text(s.assign(base=s.base.str.upper() + " ")),
    "notes": lambda s: text(s.assign(notes="cloudy; stirred, then left")),
    "empty rows": lambda s: text(s).replace("\n", "\r\n,,,\r\n\r\n"),
    "title": lambda s: "Yield study, week 3\n\n" + text(s),
    "semicolons": lambda s: text(s, sep=";", decimal=","),
    "quoted commas": lambda s: text(s, decimal=","),
    "byte-order mark": lambda s: "\ufeff" + text(s),
    "utf-16": lambda s: text(s, sep="\t").encode("utf-16"),
    "results only": lambda s: text(s[["run", "yield", "cost"]]),
    "no run": lambda s: text(s.drop(columns="run")[::-1]),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_file_gives_the_result_of_the_clean_sheet_also_twice(change, asked, tmp_path):
    content = CHANGES[change](asked[1])
    (path := tmp_path / "sheet.csv").write_bytes(getattr(content, "encode", lambda: content)())
    one = told(path)
    one.tell(str(path))
    found = one.results.iloc[:, : -1 if change == "notes" else None]
    assert_frame_equal(found, asked[1], check_dtype=False)
    assert one.pending.empty and "None" in set(one.results.base)


@pytest.mark.parametrize("dropped", [[], ["run"]])
def test_rounded_inputs_settle_their_runs_and_are_kept_as_told(dropped, asked):
    sheet = asked[1].round(2).assign(catalyst=asked[1].catalyst.map("{:.2g}".format).astype(float))
    one = told(sheet.drop(columns=dropped))
    one.tell(asked[1].drop(columns=dropped))
    assert_frame_equal(one.results, sheet, check_dtype=False)


def test_frames_dicts_and_workbooks_agree(asked, tmp_path):
    sheet = asked[1]
    sheet.to_excel(tmp_path / "sheet.xlsx", startrow=2)
    lost = pandas.read_csv(io.StringIO(text(sheet.drop(columns="run"))))
    assert lost.base.isna().any()
    forms = sheet.set_index("run"), sheet.to_dict("records"), sheet.to_dict("list"), lost
    for rows in (*forms, tmp_path / "sheet.xlsx"):
        assert_frame_equal(told(rows).results, sheet, check_dtype=False)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_labels_are_written_as_text_and_read_back(suffix, tmp_path):
    labels, path = ["=1+1", "-OH", "@x", "007", "None", "β-pinène"], tmp_path / f"sheet.{suffix}"
    one = r2bo.Campaign(Space({"=kind": Choice(labels)}), {"a": "max"}, seed=0)
    batch = one.ask(6)
    one.write_sheet(path)
    if suffix == "csv":
        cells = [row.split(",")[1] for row in path.read_text("utf-8-sig").splitlines()]
        assert not any(cell.startswith(tuple("=+-@")) for cell in cells)
    else:
        assert {cell.data_type for cell in openpyxl.load_workbook(path).active["B"]} == {"s"}
    other = r2bo.Campaign(one.space, {"a": "max"})
    other.tell(path, empty="failed")
    assert other.results["=kind"].tolist() == batch["=kind"].tolist()
    with pytest.raises(FileExistsError, match="path must be a new file"):
        one.write_sheet(path)


def test_empty_cells_are_missing_and_can_be_filled_in_later(asked):
    one, sheet = asked
    one.tell(sheet.assign(cost=sheet.cost.where(sheet.run > 2)))
    assert one.results.cost.isna().sum() == 2 and one.front.run.min() > 2
    one.tell(sheet.drop(columns=["run", "yield"]))
    assert_frame_equal(one.results, sheet, check_dtype=False)


def test_a_changed_result_needs_replace(asked):
    one, sheet = asked
    one.tell(sheet)
    for column, value in (("cost", 99), ("passes", 9)):
        changed = sheet.assign(**{column: sheet[column].where(sheet.run != 3, value)})
        with pytest.raises(ValueError, match=f"row 2, column '{column}'.*replace=True"):
            one.tell(changed)
    one.tell({"run": 3, "cost": 99}, replace=True)
    assert one.results.cost.tolist() == sheet.cost.where(sheet.run != 3, 99).tolist()
    assert one.results["yield"].tolist() == sheet["yield"].tolist()


def test_replicates_count_each_and_only_once():
    one, rows = line(), [{"x": 0.5, "a": a, "b": 1} for a in (1, 1, 2)]
    for part in (rows[:2], rows, rows[::-1]):
        one.tell(part)
    assert one.results.a.tolist() == [1, 1, 2] and one.ask().run[0] == 4


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("base", "NaOH", "row 4, column 'base' must hold one of .* got 'NaOH'"),
        ("yield", "<LOD", "row 4, column 'yield' must hold a number"),
        ("yield", "85%", "row 4, column 'yield'"),
        ("cost", "1,234", "row 4, column 'cost' .* thousands or decimals"),
        ("run", "2", "row 4, column 'run' .* that of row 3"),
        ("run", "31", "row 4, column 'run' must hold 3, whose inputs"),
        ("run", "2.5", "row 4, column 'run' must hold a whole number"),
        ("cost_se", "-1", "row 4, column 'cost_se' must hold a standard error"),
        ("Cost", "1", "one column for 'cost'"),
    ],
)
def test_what_is_ambiguous_is_refused_by_row_and_column(column, cell, message, asked, tmp_path):
    one, sheet = asked[0], asked[1].astype(object)
    sheet[column] = sheet.get(column, pandas.Series("", sheet.index)).where(sheet.index != 2, cell)
    (tmp_path / "sheet.csv").write_text(text(sheet))
    with pytest.raises(ValueError, match=message):
        one.tell(tmp_path / "sheet.csv")
    assert one.results.empty and len(one.pending) == 6


def test_other_mistakes_are_refused(asked, tmp_path, monkeypatch):
    (one, sheet), path = asked, tmp_path / "sheet.csv"
    with pytest.raises(ValueError, match=r"results \['yield'\], got the unknown \['yeild'\]"):
        one.tell(sheet.rename(columns={"yield": "yeild"}))
    with pytest.raises(ValueError, match="none of them"):
        one.tell(one.pending)
    for content, message in (
        ("run,yield,cost\n1,5,5,3", "row 2.* no header"),  # a decimal comma without quotes
        ("a,b\n1,2", "must have a header"),
        ("PK\x03\x04 and no more", "damaged"),
    ):
        path.write_text(content)
        with pytest.raises(ValueError, match=message):
            one.tell(path)
    monkeypatch.setattr(sheets, "MAX_BYTES", 5)
    with pytest.raises(ValueError, match="size limit"):
        one.tell(path)
    assert one.results.empty


@given(st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=4), st.sampled_from(".,"))
def test_numbers_survive_either_decimal_mark(values, mark):
    one = line()
    one.tell([{"x": f"0{mark}5", "a": repr(value).replace(".", mark), "b": ""} for value in values])
    assert one.results.a.tolist() == values and np.isnan(one.results.b).all()


def test_an_empty_label_is_not_taken_for_none_against_what_was_asked(asked):
    one, sheet = asked
    with pytest.raises(ValueError, match="column 'base' must hold a label, got an empty cell"):
        one.tell(sheet.assign(base=np.nan))
    rows = sheet.to_dict("records")
    one.tell([rows[0], *({k: v for k, v in row.items() if k != "base"} for row in rows[1:])])
    assert one.results.base.tolist() == sheet.base.tolist()


def test_a_failed_replicate_without_a_number_settles_its_pending_run():
    one = r2bo.Campaign(Space({"k": Choice(["a", "b"])}), {"y": "max"}, seed=0)
    one.tell(one.ask(2).assign(y=1.0))
    one.tell(one.ask().drop(columns="run").assign(y=np.nan))
    assert one.pending.empty and one.results.y.isna().tolist() == [False, False, True]


@pytest.mark.parametrize("method", ["tell", "abandon", "predict"])
def test_rows_with_no_known_column_are_refused(method, asked):
    with pytest.raises(ValueError, match=r"some of the columns .* got \['Ausbeute'\]"):
        getattr(asked[0], method)(pandas.DataFrame({"Ausbeute": [1.0]}))


def test_a_key_that_a_dict_lacks_changes_nothing(asked):
    one, expected = told(asked[1]), asked[1].copy()
    one.tell([{"run": 1, "yield": 1.0, "base": "KOAc"}, {"run": 2, "cost": 2.0}], replace=True)
    expected.loc[0, ["yield", "base"]], expected.loc[1, "cost"] = [1.0, "KOAc"], 2.0
    assert_frame_equal(one.results, expected, check_dtype=False)


def test_nearby_runs_with_equal_results_all_count_and_a_rounded_repeat_does_not():
    one = line()
    for x in (0.5012, 0.5104, 0.5155, 0.501, 0.51):
        one.tell({"x": x, "a": 0, "b": 0})
    assert one.results.x.tolist() == [0.5012, 0.5104, 0.5155]


def test_a_rounded_row_without_a_number_completes_and_corrects_its_run():
    one = line()
    one.tell({"x": 0.123456, "a": 1.0, "b": None})
    one.tell({"x": 0.123, "a": 1.0, "b": 2.0})
    one.tell({"x": 0.12, "a": 3.0, "b": 2.0}, replace=True)
    assert one.results[["a", "b"]].to_numpy().tolist() == [[3.0, 2.0]]


def test_replicates_with_gaps_are_known_in_any_order():
    one, rows = line(), pandas.DataFrame({"x": 0.5, "a": 1.0, "b": [2.0, np.nan]})
    one.tell(rows), one.tell(rows[::-1])
    assert_frame_equal(one.results.drop(columns="run"), rows)


def test_run_numbers_are_checked_against_coarsely_rounded_inputs():
    one = line()
    sheet = one.ask(48).assign(a=1.0, b=2.0).round(1)
    with pytest.raises(ValueError, match="whose inputs that row has"):
        one.tell(sheet.assign(run=sheet.run.to_numpy()[::-1]))
    one.tell(sheet)
    assert_frame_equal(one.results, sheet)
    with pytest.raises(ValueError, match=r"column 'x' .* replace=True"):
        one.tell(sheet.round(2).assign(x=lambda s: s.x + 0.061)[:1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('x,a,b,notes\n0.1,1,2,"cloudy\n0.2,1,2,clear\n', "quotation mark, got one in row 2"),
        ('x,a,b,notes\n0.1,1,2,"\n0.2,1,2,"\n', "quotation mark"),
        ('x,notes,a,b\n0.1,"cloudy,1,2\n', "quotation mark"),
        ("x,a,bb\n0.1,1,2\n0.2,1,n.d.\n", r"\['b'\], got the unknown \['bb'\]"),
        ("x,a,\n0.1,1,2\n", "the unknown .'column 3'"),
    ],
)
def test_a_file_that_would_lose_cells_is_refused(content, message, tmp_path):
    (path := tmp_path / "sheet.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        line().tell(path)


def test_a_note_of_two_lines_and_a_spaced_standard_error_are_read(tmp_path):
    (path := tmp_path / "sheet.csv").write_text('x,a,A SE,b,notes\n0.1,1,0.5,2,"one,\ntwo"\n')
    (one := line()).tell(path)
    assert one.results.a_se.tolist() == [0.5]


@pytest.mark.parametrize("titles", [["b"], ["x", "a"], ["a"]])
def test_a_second_worksheet_is_refused_if_it_may_hold_results(titles, tmp_path):
    with pandas.ExcelWriter(path := tmp_path / "sheet.xlsx") as book:
        pandas.DataFrame({"x": [0.1], "a": [1.0]}).to_excel(book, sheet_name="Monday")
        pandas.DataFrame(dict.fromkeys(titles, [0.5])).to_excel(book, sheet_name="Tuesday")
    one = line()
    if titles == ["a"]:  # a summary of the first
        one.tell(path)
        assert one.results.a.tolist() == [1.0]
    else:
        with pytest.raises(ValueError, match=r"one worksheet, got \['Monday', 'Tuesday'\]"):
            one.tell(path)


def from_text(content, tmp_path, one=None, **options):
    (path := tmp_path / "sheet.csv").write_text(content)
    (one := one or line()).tell(path, **options)
    return one


@pytest.mark.parametrize(
    "content",
    [
        "x (mL),a (%),a_se (%),b [EUR]\n0.5,70%,2 %,9\n",
        "x / mL;A %;a (%) SE;b, EUR\n0,5 mL;70;2;9\n",
    ],
)
def test_a_unit_after_a_name_is_read_as_that_name(content, tmp_path):
    assert from_text(content, tmp_path).results.to_numpy().tolist() == [[1, 0.5, 70, 9, 2]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,a (%),b\n0.1,n.d.,1\n0.2,n.d.,1\n0.3,5,1\n", "row 2, column 'a' must hold a number"),
        ("x,a,b\n0.1,70%,1\n", r"under the title 'a \(%\)' it is 70"),
        ("x,a total,b\n0.1,n.d.,1\n", r"the unknown \['a total'\]"),
        ("x,purity,b\n0.1,70%,1\n", r"the unknown \['purity'\]"),
        ("x,a (sd),b\n0.1,1,1\n", r"the unknown \['a \(sd\)'\]"),
        ("x,a (g),a (%),b\n0.1,1,1,1\n", "one column for 'a'"),
        ("x,a (g),a_se (%),b\n0.1,1,1,1\n", "in its result's unit"),
        ("x;a;b\n1;70;1.250\n0;60;980\n", "row 2, column 'b' .* thousands or decimals"),
        ("x\ta\tb\n1\t70\t1.250\n0\t60\t980\n", "thousands or decimals"),
    ],
)
def test_no_result_is_dropped_or_guessed(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        from_text(content, tmp_path)


def test_a_further_column_that_looks_like_a_result_draws_a_warning(tmp_path):
    with pytest.warns(UserWarning, match=r"\['a_err', 'b \(2nd\)'\] look like results"):
        from_text("x,a,a_err,b,b (2nd),bench\n0.1,1,0.1,2,2.1,7\n", tmp_path)


def test_the_empty_rows_of_a_plate_are_pending_or_failed_as_told(tmp_path):
    sheet = measured(line().ask(6), trade_off).astype(object)
    sheet.loc[2:, ["a", "b"]] = None
    for options, failed in (({"empty": "pending"}, []), ({"empty": "failed"}, [3, 4, 5])):
        one = line()
        one.abandon(one.ask(6)[5:])
        one.tell(sheet, **options)
        assert one.results.run[one.results.a.isna()].tolist() == failed
        assert len(one.pending) + len(one.results) == 5
    (one := line()).ask(6)
    with pytest.warns(UserWarning, match='runs 3, 4, 5, 6 have no results.*empty="pending"'):
        one.tell(sheet)
    one.tell(sheet, replace=True, empty="pending")
    assert one.pending.run.tolist() == [3, 4, 5, 6]
    from_text("run,a,b\n3,Failed,\n4,pending,pending\n5,1,pending\n", tmp_path, one)
    assert one.pending.run.tolist() == [4, 6] and one.results.a.isna().sum() == 1
    with pytest.warns(UserWarning, match="runs 6 have no results"):
        from_text("run,a,b\n6,,\n", tmp_path, one)
    with pytest.raises(ValueError, match="replace=True, got 'failed'"):
        one.tell({"run": 1, "a": "failed"})


@pytest.mark.parametrize("is_pool", [True, False])
def test_a_list_of_candidates_with_a_few_done_leaves_the_rest_open(is_pool):
    table = pandas.DataFrame({"x": np.linspace(0, 1, 1728)})
    one = r2bo.Campaign(Pool(table), {"a": "max", "b": "min"}) if is_pool else line()
    one.tell(table.join(measured(table[::83], trade_off)[["a", "b"]]), empty="pending")
    assert len(one.results) == 21 and one.pending.empty and len(one.ask(2)) == 2


def test_a_plate_of_ones_own_that_is_not_done_is_pending():
    (one := line()).tell({"x": [0.2, 0.7], "a": [1, None], "b": [2, None]}, empty="pending")
    assert one.pending.x.tolist() == [0.7]


def test_another_campaigns_sheet_draws_a_warning_that_names_the_runs():
    (one := campaign()).ask(3)
    with pytest.warns(UserWarning, match="runs 1, 2, 3 were told with other inputs"):
        one.tell(measured(campaign(seed=1).ask(3)))


@pytest.mark.parametrize("dropped", [[], ["run"]])
@pytest.mark.parametrize("correction", [None, 7.0])
def test_a_withdrawn_value_comes_back_only_with_replace(dropped, correction, tmp_path):
    one = line()
    one.tell(sheet := measured(one.ask(2), trade_off))
    one.tell({"run": 1, "a": correction}, replace=True)
    one.save(tmp_path / "c.json")
    one = r2bo.Campaign.load(tmp_path / "c.json")
    with pytest.raises(ValueError, match="row 0, column 'a' .* replace=True"):
        one.tell(sheet.drop(columns=dropped))
    one.tell(sheet.drop(columns=dropped), replace=True)
    one.tell(sheet)
    assert_frame_equal(one.results, sheet)


@pytest.mark.parametrize("second", [{"a": 5.0, "b": None}, {"a": None, "b": None}])
@pytest.mark.parametrize("first", [{"a": None, "b": None}, {"a": None, "b": 3.0}])
def test_a_nearby_run_with_no_result_in_common_is_another_run(first, second):
    one = r2bo.Campaign(Space({"T": Real(0, 25)}), {"a": "max", "b": "min"})
    one.tell({"T": 20.4, **first}), one.tell({"T": 20, **second})
    assert one.results["T"].tolist() == [20.4, 20]


def test_indexes_and_merged_cells_keep_results_with_their_runs(asked, tmp_path):
    sheet, path = asked[1], tmp_path / "sheet.xlsx"
    indexed = sheet.sort_values("base").set_index(["base", "run"])
    indexed.to_excel(path)
    for rows in (indexed, indexed[["yield", "cost"]], dict(indexed.items())):
        assert_frame_equal(told(rows).results, sheet, check_dtype=False)
    (fresh := campaign()).tell(path)
    assert_frame_equal(fresh.results, sheet, check_dtype=False)
    with pytest.raises(ValueError, match="'cost' must have its rows in the order of"):
        told({"run": sheet.run, "cost": sheet.cost[::-1]})
    with pytest.raises(ValueError, match="one column for 'run'"):
        told(sheet.set_index(sheet.run[::-1]))
    book = openpyxl.load_workbook(path)
    book.active.merge_cells("J2:J3")
    book.save(path)
    with pytest.raises(ValueError, match="row 3, column 'yield' .* a merged cell"):
        told(path)


def workbook(path, number_format="General", title="a"):
    book = openpyxl.Workbook()
    for row in (["x", title, "b"], [0.5, 0.7, 2]):
        book.active.append(row)
    book.active["B2"].number_format = book.active["A25000"].number_format = number_format
    book.create_sheet("Notes").append(["x", "run", "are set by the pump"])
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("number_format", "title", "expected"),
    [("0.00", "a", 0.7), (r"0\%", "a", 0.7), ('0"%"', "a", 0.7), ("0%", "a (%)", 70)],
)
def test_formats_and_notes_in_a_workbook(number_format, title, expected, tmp_path):
    (one := line()).tell(workbook(tmp_path / "s.xlsx", number_format, title))
    assert one.results.a.tolist() == [expected]


def test_what_a_workbook_is_refused_for_comes_with_a_remedy(tmp_path):
    with pytest.raises(ValueError, match=r"title 'a \(%\)'.* formatted as 70%"):
        line().tell(path := workbook(tmp_path / "s.xlsx", "0%"))
    book = openpyxl.load_workbook(workbook(path))
    book.copy_worksheet(book.active)["B2"] = 9
    book.save(path)
    with pytest.raises(ValueError, match="sheet="):
        line().tell(path)
    (one := line()).tell(path, sheet="Sheet Copy")
    assert one.results.a.tolist() == [9]
    with zipfile.ZipFile(path := tmp_path / "s.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
    with pytest.raises(ValueError, match=r"\.ods.* Save it as \.xlsx"):
        line().tell(path)


def test_our_own_failure_messages_are_read_back(tmp_path):
    def f(x):
        if x["x"] > 0.5:
            raise ValueError("no convergence at 1, 2, 3, 4, 5\nshape (3, 4), steps 1,2,3,4")
        return trade_off(x)

    results = line().run(f, 4, progress=False)
    one = from_text(text(results), tmp_path, empty="failed")
    assert_frame_equal(one.results.fillna({"failure": ""}), results, check_dtype=False)


def test_a_full_disk_leaves_no_half_of_a_sheet(tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    (one := line()).ask(2)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        one.write_sheet(tmp_path / "sheet.csv")
    assert os.listdir(tmp_path) == []


def test_a_long_csv_is_read_whatever_other_delimiters_make_of_it(tmp_path):
    rows = pandas.DataFrame(np.random.default_rng(0).random((3000, 3)), columns=list("xab"))
    rows.assign(note=["cloudy, re-run;"] + ["ok"] * 2999).to_csv(path := tmp_path / "a.csv")
    one = line()
    one.tell(path)
    assert len(one.results) == 3000 and one.results.note[0] == "cloudy, re-run;"
    path.write_text(path.read_text().replace('re-run;"', "re-run"))
    with pytest.raises(ValueError, match="close each quotation mark, got one in row 2"):
        line().tell(path)


def test_a_design_without_result_columns_can_be_pending():
    one, design = line(), [{"x": 0.2}, {"x": 0.4}]
    with pytest.raises(ValueError, match="must have columns for the results"):
        one.tell(design)
    one.tell(design, empty="pending")
    assert one.pending.x.tolist() == [0.2, 0.4] and one.results.empty


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_notes_survive_a_sheet(suffix, tmp_path):
    notes = ["-20 C freezer", "'=as typed", "line\x0bbreak", " 12", "007", True, 1e-5, 12]
    one, path = line(), tmp_path / f"lab.{suffix}"
    one.tell(
        one.ask(8).assign(a="pending", b=None, **{"+note": pandas.Series(notes, dtype=object)})
    )
    one.write_sheet(path)
    one.tell(path, empty="pending")
    assert list(one.pending) == ["run", "x", "+note"] and one.pending["+note"].tolist() == notes
    other = line()
    other.tell(path, empty="pending")
    assert other.pending["+note"][0] == notes[0]
