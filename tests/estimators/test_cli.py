import functools
import importlib
import inspect
import io
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import DATA, reference

import eeq
from eeq import estimators
from eeq.estimators import standardized_risk, weighting
from eeq.estimators.cli import analysis, app, catalogue, main, messages, output, studies
from eeq.estimators.cli.catalogue import options_of

ROOT = Path(__file__).parents[2]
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


@pytest.mark.parametrize(
    ("typed", "chosen"),
    [
        ("\"x > -1 and g != 'b'\"", lambda d: (d.x > -1) & (d.g != "b")),
        ("'gap != 0' --missing drop", lambda d: d.gap.notna()),
        ("'not observed(gap) or gap > -1'", lambda d: ~(d.gap <= -1)),
    ],
)
def test_a_subset_is_the_fit_to_those_rows(run, data, typed, chosen):
    shown, rows = run(f"{RISK} --subset {typed} --output out.csv").out, data[chosen(data)]
    expected = standardized_risk(**SETTINGS).fit(rows).summary("risk", "difference", "ratio")
    assert_allclose(pd.read_csv("out.csv", index_col="term"), expected, rtol=1e-10)
    assert f"has {len(rows)} of the 240 rows" in shown


def test_a_subset_of_a_survey_keeps_the_other_units_in_the_design(run, data):
    shown = run(f"{RISK} --subset 'x > 0' --strata g --weights w --output out.csv").out
    domain = data.assign(w=data.w * (data.x > 0))
    fit = standardized_risk(**SETTINGS).fit(domain, weights="w", strata="g")
    assert_allclose(pd.read_csv("out.csv").se, fit.summary("risk", "difference", "ratio").se)
    assert "a survey of 240 units" in shown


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


def test_a_warning_of_several_lines_keeps_them(capsys):
    messages.warn(UserWarning("Replicates drew warnings.\nWarning in 2 fits of '\x1b'."))
    expected = "warning: Replicates drew warnings.\n  Warning in 2 fits of '\\x1b'.\n"
    assert capsys.readouterr().err == expected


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
        (f"{RISK} --no-calibrate", 1, "Add --boosted"),
        (f"{RISK} --output data.csv", 1, "would overwrite the data"),
        (f"{RISK} --plot absent/a.png", 1, "no file in an existing folder"),
        (f"{RISK} --level 95", 1, "--level 95.0 must be between 0 and 1"),
        (RISK.replace("data.csv", "dta.csv"), 1, "Did you mean 'data.csv'"),
        (RISK.replace("data.csv", "roterdam"), 1, "neither a file nor a bundled data set"),
        (f"{RISK} --subset 'gap > 0'", 1, "'gap', missing in row 5. Say what holds there"),
        (f"{RISK} --subset 'x > 99'", 1, "holds in no row"),
        (f"{RISK} --subset 'xx > 0'", 1, "no column 'xx'. Did you mean 'x'"),
        (f"{RISK} --subset 'z = 1'", 1, "--subset: The condition 'z = 1' cannot be read"),
        (f"{RISK} --subset 'g == b'", 1, "A level needs quotes of its own"),
        (f"{RISK} --subset x", 1, "In --subset, x is"),
        (f"{RISK} --subset 'dirty > 0'", 1, "'?' on line 2, among numbers"),
        (f"{RISK} --subset \"g != 'B'\"", 1, "no level 'B'. Did you mean 'b'"),
        (f"{RISK} --subset 'x > 0' --fpc w", 1, "With --fpc and --subset, give"),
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


@pytest.mark.parametrize("calibrate", [True, False])
def test_boosting_gets_its_options(calibrate):
    found = analysis.Weights(boosted=True, calibrate=calibrate).propensity("x", "exposed")
    assert (found.calibrate, found.target) == (calibrate, "exposed")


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


def test_regime_survival_adds_to_g_estimation(run):
    shown = run(
        f"regime-survival {shlex.quote(str(DATA / 'prophylaxis.csv'))} --id id --start start "
        "--stop stop --event death --treatment treated --end-of-follow-up end "
        "--propensity L+V+end --model logistic --regimes 'never ~ 0' 'late ~ start >= 2' "
        "--times 3 --visits 0 2 --output out.csv"
    )
    columns = {"id": "id", "start": "start", "stop": "stop", "event": "death"}
    model = estimators.g_estimation(
        **columns,
        treatment="treated",
        end_of_follow_up="end",
        propensity="L+V+end",
        model="logistic",
    )
    regimes = {"never": 0, "late": "start >= 2"}
    stack = estimators.regime_survival(model, regimes=regimes, times=3, visits=[0, 2])
    expected = stack.fit(DATA / "prophylaxis.csv").summary("survival", "survival_difference")
    found = pd.read_csv("out.csv", index_col="term")
    assert_allclose(found.loc[expected.index, expected.columns], expected, rtol=1e-8)
    assert "g-test of no effect" in shown.out


def test_a_nested_mean_model_recovers_its_effect_and_warns_of_parted_subjects(run):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"id": np.repeat(range(300), 3), "t": np.tile(range(3), 300)})
    rows["L"] = random.normal(size=900)
    rows["A"] = (random.normal(size=900) < rows.L) * 1
    rows["y"] = 2 * rows.groupby("id").A.cumsum() + rows.L + random.normal(size=900)
    rows.to_csv("rows.csv", index=False)
    shown = run(
        "nested-mean-model rows.csv --id id --period t --response y --treatment A --propensity L "
        "--subset 't < 2' --output out.csv"
    )
    psi = pd.read_csv("out.csv", index_col="term").loc["psi"]
    assert abs(psi.estimate - 2) < 3 * psi.se < 1 and psi.g_lower < psi.estimate < psi.g_upper
    assert "keeps only some rows of the subjects 0, 1, 2" in shown.err


def test_a_models_strata_and_a_surveys_have_their_own_flags(run, monkeypatch):
    seen = {}
    monkeypatch.setattr(analysis, "run", lambda name, data, chosen: seen.update(chosen))
    names = ("id", "start", "stop", "event", "treatment", "end-of-follow-up", "propensity")
    run(f"g-estimation a.csv {' '.join(f'--{n} x' for n in names)} --strata a --design-strata b")
    assert seen["Estimator"]["strata"] == "a" and seen["Fit"] == {"strata": "b"}


def test_every_estimator_has_a_command_that_is_current_and_in_the_manual():
    functions = {getattr(estimators, name) for name in estimators.__all__}
    stacks = {each for each in functions if inspect.signature(each).return_annotation is eeq.Stack}
    assert {steps[-1] for steps in analysis.ESTIMATORS.values()} == stacks
    assert app.COMMANDS.read_text(encoding="utf-8") == catalogue.render(), "run `make docs`"
    page = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
    assert all(f"`{name}`" in page for name in (*analysis.ESTIMATORS, *studies.STUDIES))


def test_the_commands_in_the_manual_and_the_demo_can_be_parsed():
    pages = [ROOT / "Makefile", ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
    text = "\n".join(page.read_text(encoding="utf-8") for page in pages).replace("\\\n", " ")
    lines = re.findall(r"^(?:\t\$\(BIN\)/)?eeq ([a-z-]+ .*--.*)", text, re.M)
    assert any("--subset" in line for line in lines)
    for words in (shlex.split(line, comments=True) for line in lines):
        app._app(words).parse_args(words, print_error=False, exit_on_error=False)


def test_a_column_or_a_number_is_told_by_its_look():
    options = {option.name: option for option in options_of(estimators.g_estimation)}
    assert [options["end_of_follow_up"].value(x) for x in ("end", "5", "None")] == ["end", 5, None]
    assert [options["treatment"].value(x) for x in (["a"], ["a", "b"])] == ["a", ["a", "b"]]


@pytest.mark.parametrize("name", analysis.ESTIMATORS)
def test_every_option_of_an_estimator_has_help(run, name):
    shown, options = (
        run(f"{name} --help").out,
        options_of(getattr(estimators, name.replace("-", "_"))),
    )
    assert options and all(option.flag in shown and option.help for option in options)


@pytest.mark.parametrize("name", studies.STUDIES)
def test_a_study_gets_its_options_and_its_table_is_written(run, monkeypatch, name):
    study = importlib.import_module(f"eeq.estimators.{studies.STUDIES[name]}")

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
