"""What every campaign must keep, over generated changes and sequences of calls."""

import math
import tempfile
from pathlib import Path

import moocore
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from r2bo import Campaign
from r2bo.spaces import Choice, Condition, Linear, Real, Space
from tests.campaign.helpers import advanced, measured

AIMS = {"a": "min", "b": "min"}
RULES = {"linear": Linear({"x": 1, "y": 1}, upper=0.4), "condition": Condition("x * y <= 0.05")}
DIFFERENCES = "range", "objective", "formula", "limit", "label", "input", *RULES


def bowls(run):
    x, y = run["x"], run.get("y", 0.5)
    a = x**2 + (y - 0.2) ** 2 + 0.1 * (run["base"] == "u") - 0.1 * (run["base"] == "w")
    return {"a": a, "b": (x - 0.3) ** 2 + y**2, "c": x - y}


def final_plan(differences):
    inputs = {"x": Real(-1, 1), "y": Real(-1, 1), "base": Choice(["u", "v"])}
    rules = [one for name, one in RULES.items() if name in differences]
    limits = {"c": (None, 0.1)} if "limit" in differences else {}
    formulas = {}
    if "formula" in differences:  # it is undefined in much of a wider range
        formulas = {"root": "sqrt(x + 1)"}
        limits["root"] = None, 2.0
    return {
        "space": Space(inputs, rules),
        "objectives": AIMS,
        "limits": limits,
        "formulas": formulas,
    }


def first_plan(differences, width):
    span = Real(-width, width) if "range" in differences else Real(-1, 1)
    inputs = {"x": span, "base": Choice([*"uvw"] if "label" in differences else [*"uv"])}
    if "input" not in differences:
        inputs["y"] = span
    return Space(inputs), {"a": "min"} if "objective" in differences else AIMS


def volume(campaign):
    return moocore.hypervolume(campaign.front[["a", "b"]], [0.3, 0.3])


@settings(max_examples=8)
@given(
    st.sets(st.sampled_from(DIFFERENCES), min_size=1, max_size=3),
    st.integers(0, 3),
    st.integers(0, 99),
)
@example({"range", "formula"}, 3, 0)
def test_a_changed_campaign_does_as_well_as_one_declared_so(differences, decades, seed):
    plan = final_plan(differences)
    changed = Campaign(*first_plan(differences, 1.5 * 10**decades), seed=seed)
    first = measured(changed.ask(10), bowls)
    changed.tell(first[["run", *changed.objectives]])
    changed.change(**plan, fill={"y": 0.5} if "input" in differences else None)
    declared = Campaign(**plan, seed=seed)
    volumes = [volume(advanced(one, 12, 2, bowls)) for one in (changed, declared)]
    assert volumes[0] > 0.9 * volumes[1]


NUMBERS = st.floats(-1e9, 1e9).map(lambda value: float(f"{value:.6g}"))
TEXTS = st.text("-+=@' \x0b\n,;\"0é1.x", min_size=1, max_size=6).filter(str.strip)
NOTES = TEXTS | st.integers(-99, 99) | NUMBERS | st.booleans()


@settings(max_examples=40, stateful_step_count=20)
class Notebook(RuleBasedStateMachine):
    """Keeps what was told in plain dicts, beside a campaign."""

    def __init__(self):
        super().__init__()
        self.campaign = Campaign(Space({"x": Real(0, 1)}), AIMS, seed=0)
        self.folder, self.files = tempfile.TemporaryDirectory(), 0
        self.told, self.pending, self.discarded, self.sheets = {}, {}, set(), []

    def teardown(self):
        self.folder.cleanup()

    def path(self, suffix):
        self.files += 1
        return Path(self.folder.name, f"{self.files}.{suffix}")

    @rule(x=st.floats(0, 1), a=NUMBERS, b=NUMBERS, note=NOTES)
    def tell(self, x, a, b, note):
        row = {"run": len(self.told) + len(self.pending) + 1, "x": x, "a": a, "b": b, "note": note}
        self.campaign.tell(row, replace=True)
        self.told[row["run"]] = row

    @initialize()
    def start_with_a_correction(self):
        self.tell(0.5, 1.0, 2.0, "first")
        self.sheets.append(self.campaign.results)
        self.tell_again(1, "b", 3.0)

    def tell_again(self, run, name, value):
        self.told[run][name] = value
        self.campaign.tell({key: self.told[run][key] for key in ("run", "a", "b")}, replace=True)

    @rule(x=st.floats(0, 1), note=NOTES)
    def plan(self, x, note):
        row = {"run": len(self.told) + len(self.pending) + 1, "x": x, "note": note}
        self.campaign.tell(row | {"a": "pending", "b": None}, replace=True)
        self.pending[row["run"]] = row

    @precondition(lambda self: self.told.keys() - self.discarded)
    @rule(data=st.data(), name=st.sampled_from("ab"), value=NUMBERS)
    def correct(self, data, name, value):
        run = data.draw(st.sampled_from(sorted(self.told.keys() - self.discarded)))
        self.sheets.append(self.campaign.results)
        self.tell_again(run, name, value)

    @precondition(lambda self: self.sheets)
    @rule(data=st.data())
    def tell_an_old_sheet(self, data):
        try:
            self.campaign.tell(data.draw(st.sampled_from(self.sheets)))
        except ValueError as error:
            assert "unless replace=True" in str(error)

    @precondition(lambda self: self.told.keys() - self.discarded)
    @rule(data=st.data())
    def discard(self, data):
        run = data.draw(st.sampled_from(sorted(self.told.keys() - self.discarded)))
        self.campaign.discard([run])
        self.discarded.add(run)

    @rule(names=st.sampled_from(["a", "ab", "ba"]), high=st.sampled_from([1, 2]))
    def change(self, names, high):
        self.campaign.change(Space({"x": Real(0, high)}), dict.fromkeys(names, "min"))

    @rule()
    def save_and_load(self):
        self.campaign.save(path := self.path("json"))
        self.campaign = Campaign.load(path)

    @precondition(lambda self: self.pending)
    @rule(suffix=st.sampled_from(["csv", "xlsx"]))
    def write_a_sheet_and_tell_it(self, suffix):
        self.campaign.write_sheet(path := self.path(suffix))
        self.campaign.tell(path, empty="pending")

    @invariant()
    def nothing_is_lost_or_altered(self):
        tables = self.campaign.results, self.campaign.discarded, self.campaign.pending
        found = {row["run"]: row for table in tables for row in table.to_dict("records")}
        assert found.keys() == self.told.keys() | self.pending.keys()
        assert set(self.campaign.discarded.run) == self.discarded
        for run, row in (self.told | self.pending).items():
            assert math.isclose(found[run]["x"], row["x"], rel_tol=1e-14)  # as in a workbook
            assert all(found[run][key] == row[key] for key in row.keys() - {"x"}), found[run]


TestNotebook = Notebook.TestCase
