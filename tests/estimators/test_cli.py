import functools
import importlib
import io
import json
import shlex
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import DATA, reference

import eeq
from eeq import estimators
from eeq.estimators import standardized_risk, weighting
from eeq.estimators.cli import app, main, output
from eeq.estimators.cli.options import options_of

LEVELS = {0: "<b>[red]$x^$", 1: "=1+1"}
SETTINGS = {"treatment": "arm", "event": "y", "propensity": "x", "method": "ipw"}
BASE = "standardized-risk data.csv --treatment arm --event y --method ipw"
RISK = f"{BASE} --propensity x"


@pytest.fixture(autouse=True)
def data(cohort, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = cohort.assign(arm=cohort.z.map(LEVELS), gap=cohort.x.where(cohort.index != 3))
    frame = frame.assign(dirty=["?", *cohort.x[1:]], ps=0.6 - 0.2 * cohort.z)
    frame.to_csv("data.csv", sep=";", decimal=",", index=False)
    return frame


@pytest.fixture
def run(capsys):
    def call(command, status=0):
        assert main(shlex.split(command)) == status
        return capsys.readouterr()

    return call


def test_the_output_is_the_librarys(run, data):
    shown = run(f"{RISK} --weights w --cluster id --level 0.9 --output out.csv").out
    fit = standardized_risk(**SETTINGS).fit(data, weights="w", cluster="id")
    expected = fit.summary("risk", "difference", "ratio", level=0.9)
    found = pd.read_csv("out.csv", index_col="term")
    assert list(found.index) == list(expected.index)
    assert_allclose(found, expected, rtol=1e-10)
    assert "with 90% intervals" in shown and f"{expected.estimate.iloc[2]:.4f}" in shown


def test_json_has_the_balance_and_the_notes(run, data):
    run(f"{RISK} --balance --as-known propensity --show difference --output out.json")
    found, fit = json.loads(Path("out.json").read_text()), standardized_risk(**SETTINGS).fit(data)
    assert found["results"][0]["se"] == pytest.approx(fit.as_known("propensity").se.iloc[-2])
    assert found["balance"][0]["smd_after"] == pytest.approx(weighting.balance(fit).smd_after["x"])
    assert "The variance treats as known: propensity." in found["notes"]


def test_a_typed_reference_finds_a_numeric_level(run):
    assert "difference[z=0 vs 1]" in run(f"{RISK.replace('arm', 'z')} --reference 1").out


def test_labels_stay_text(run, data):
    assert "difference[arm==1+1 vs <b>[red]$x^$]" in run(f"{RISK} --balance --plot out.svg").out
    assert Path("out.svg").stat().st_size > 10_000
    fit = standardized_risk(**SETTINGS).fit(data)
    for shown in (fit, fit.summary(), weighting.balance(fit), weighting.propensities(fit)):
        assert "<b>" not in shown._repr_html_() and "&lt;b&gt;" in shown._repr_html_()
    table = pd.DataFrame({"label": ["=1+1", "@a", "b"], "value": [-1.0, 0.0, 1.0]})
    written = pd.read_csv(io.BytesIO(output.serialized("a.csv", {"results": table}, ())))
    assert list(written.label) == ["'=1+1", "'@a", "b"] and written.value[0] == -1
    assert output.printable("a\x1b[2J\n") == r"a\x1b[2J\n"


def test_a_warning_is_in_the_notes_and_on_standard_error(run):
    shown = run(f"{BASE} --given-scores ps")
    assert shown.out.count("those of the reference level") == 1
    assert shown.err.startswith("warning: Block 'propensity'") and shown.err.count("\n") == 1


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        (f"{BASE} --propensity gap", 1, 'in row 5. Fill them in, or pass --missing "drop"'),
        (f"{BASE} --propensity dirty", 1, "'?' on line 2, among numbers. Correct that cell; or"),
        (f"{BASE} --propensity dirty", 1, "--na '?' if it means missing, or --categories 'dirty'"),
        (BASE, 1, "--method 'ipw' needs --propensity"),
        (f"{RISK} --given-weights w", 1, "leave no model to fit"),
        (f"{RISK} --output data.csv", 1, "would overwrite the data"),
        (f"{RISK} --plot absent/a.png", 1, "no file in an existing folder"),
        (f"{RISK} --level 95", 1, "--level 95.0 must be between 0 and 1"),
        (RISK.replace("data.csv", "dta.csv"), 1, "Did you mean 'data.csv'"),
        (RISK.replace("data.csv", "roterdam"), 1, "neither a file nor a bundled data set"),
        (f"{RISK} --outcom x", 2, "--outcom"),
        ("standardized-risk data.csv", 2, "--treatment"),
    ],
)
def test_an_error_is_one_line(run, command, status, message):
    shown = run(command, status)
    assert message in shown.err and shown.err.count("\n") == 1 and not shown.out


def test_a_failed_run_leaves_an_earlier_file_whole(run, monkeypatch):
    Path("out.csv").write_text("earlier")
    run(f"{BASE} --propensity gap --output out.csv", 1)

    def fill_the_disk(path, content):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    assert "No space left" in run(f"{RISK} --output out.csv", 1).err
    assert Path("out.csv").read_text() == "earlier"
    assert sorted(path.name for path in Path().iterdir()) == ["data.csv", "out.csv"]


def test_formulas_by_key_become_a_dictionary():
    outcome = next(o for o in options_of(estimators.competing_risks) if o.name == "outcome")
    assert outcome.value(["1 ~ a + b", "2 ~ a"]) == {1: "a + b", 2: "a"}
    assert outcome.value(["a + b"]) == "a + b"
    with pytest.raises(eeq.ModelError, match="one formula for each key"):
        outcome.value(["1 ~ a", "1 ~ b"])


def test_g_estimation_reports_the_interval_that_inverts_its_test(run):
    run(
        f"g-estimation {shlex.quote(str(DATA / 'prophylaxis.csv'))} --id id --start start "
        "--stop stop --event death --treatment treated --end-of-follow-up end "
        "--propensity L+V+end --model logistic --output out.csv"
    )
    expected, found = reference("g_estimation")["values"], pd.read_csv("out.csv", index_col="term")
    assert_allclose(
        found.loc["psi", ["estimate", "g_lower", "g_upper"]],
        [expected["psi"], *expected["interval"]],
        rtol=1e-5,
    )


def test_a_column_or_a_number_is_told_by_its_look():
    options = {option.name: option for option in options_of(estimators.g_estimation)}
    assert [options["end_of_follow_up"].value(x) for x in ("end", "5", "None")] == ["end", 5, None]
    assert [options["treatment"].value(x) for x in (["a"], ["a", "b"])] == ["a", ["a", "b"]]


@pytest.mark.parametrize("name", app.ESTIMATORS)
def test_every_option_of_an_estimator_has_help(run, name):
    shown, options = (
        run(f"{name} --help").out,
        options_of(getattr(estimators, name.replace("-", "_"))),
    )
    assert options and all(option.flag in shown and option.help for option in options)


@pytest.mark.parametrize("name", app.STUDIES)
def test_a_study_gets_its_options_and_its_table_is_written(run, monkeypatch, name):
    study = importlib.import_module(f"eeq.estimators.{app.STUDIES[name]}.study")

    @functools.wraps(study.reproduce)
    def quick(**options):
        return pd.DataFrame([options])

    monkeypatch.setattr(study, "reproduce", quick)
    run(f"reproduce {name} --replicates 7 --seed 3 --output out.csv")
    assert Path("out.csv").read_text().split() == ["replicates,seed", "7,3"]


def test_a_table_shows_its_index_and_no_digits_that_were_rounded_away(capsys):
    table = pd.DataFrame({"n": [100], "method": ["dr"], "bias": [1.25], "failures": [0]})
    output.show(table.set_index(["n", "method"]))
    assert capsys.readouterr().out.splitlines()[-1].split() == ["100", "dr", "1.25", "0"]
