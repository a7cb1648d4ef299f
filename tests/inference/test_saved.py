import io
import json
import pickle
import time
import zipfile

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal
from support import DATA

import eeq
from eeq.graph.block import Group
from eeq.models import KaplanMeier, Linear

STACK = eeq.Stack(
    m=Group(
        lambda table: {
            z: Linear("cost ~ x", where=lambda data, z=z: data["z"] == z) for z in (0, 1)
        }
    ),
    km=KaplanMeier(time="time", event="event"),
    risk=eeq.Derived(lambda km: km.risk([3, 10]), names=["t=3", "t=10"], scale="logit"),
)
MEAN = eeq.Stack(mean=eeq.Equation(lambda mean, data: data["x"] - mean))


@pytest.fixture(scope="module")
def plain(cohort):
    holes = cohort.assign(x=cohort.x.mask(cohort.index == 3))
    fit = STACK.fit(holes, weights="w", cluster="id", missing="drop")
    return fit.transform(odds=eeq.Derived(lambda risk: risk / (1 - risk), scale="log"))


@pytest.fixture
def path(plain, tmp_path):
    plain.save(tmp_path / "fit.eeq")
    return tmp_path / "fit.eeq"


def rewritten(path, compression=zipfile.ZIP_STORED, header=None, **changes):
    """The file with some members replaced; None leaves one out."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["fit.json"] = json.dumps(json.loads(members["fit.json"]) | (header or {}))
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, content in members.items():
            if (content := changes.get(name.partition(".")[0], content)) is not None:
                archive.writestr(name, content)
    return path


def npy(array=None, shape=None):
    file = io.BytesIO()
    if shape is None:
        np.save(file, array)
    else:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": shape}
        )
    return file.getvalue()


@pytest.mark.parametrize(
    "rule", [lambda f: f, lambda f: f.as_known("m[1]").corrected("hc1", df="satterthwaite")]
)
def test_a_loaded_fit_gives_what_the_fit_gave(plain, rule, tmp_path):
    fit = rule(plain)
    fit.save(tmp_path / "a")
    eeq.load(tmp_path / "a").save(str(tmp_path / "b"))
    loaded = eeq.load(tmp_path / "b")
    for table in (
        lambda f: f.summary(level=0.9),
        lambda f: f.summary("m[0]", exp=True),
        lambda f: f.summary("odds[1]", "risk"),
        lambda f: f.cov,
        lambda f: f.influence("risk", "m"),
        lambda f: f.bands("odds"),
    ):
        assert_frame_equal(table(loaded), table(fit), check_exact=True)
        assert table(loaded).attrs == table(fit).attrs
    assert_series_equal(loaded.se, fit.se, check_exact=True)
    assert loaded.wald("risk", contrast="equal") == fit.wald("risk", contrast="equal")
    assert (repr(loaded), loaded.n, loaded.dropped) == (repr(fit), fit.n, 1)
    new, old = (each.plot().lines[0] for each in (loaded, fit))
    assert_allclose(new.get_xydata(), old.get_xydata())
    assert new.get_drawstyle() == old.get_drawstyle()
    plt.close("all")
    assert_frame_equal(pickle.loads(pickle.dumps(loaded)).summary(), fit.summary())


def test_the_first_format_still_opens():
    """The file is never written again: later releases must read it as it is."""
    fit = eeq.load(DATA / "fit_v1.zip")
    known = json.loads((DATA / "fit_v1.json").read_text())
    table = fit.summary()
    assert list(table.index) == known["terms"]
    assert_allclose(table, known["summary"], rtol=1e-10)
    assert_allclose(fit.cov, known["cov"], rtol=1e-10)
    assert_allclose(fit.influence("risk").loc[26], known["influence"], rtol=1e-12)
    assert fit.params["odds[1]"] == fit.params["odds[t=10]"]
    assert list(fit.summary("m[1]").index) == ["m[1: Intercept]", "m[1: x]"]
    assert "239 rows in 58 units of 'id'" in repr(fit) and fit.dropped == 1
    assert fit.plot().lines[0].get_drawstyle() == "steps-post"
    plt.close("all")


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(9, 0, -3),
        pd.Index([5, 5, 2**60], name="id"),
        pd.Index(["a", "é|\n", "1"]),
        pd.Index([0.1, np.nan, 1e300], name=7),
        pd.to_datetime(["2020-01-01 10:00:00.5", None, "1999-12-31 00:00:00.0"]),
        pd.to_datetime(["2020-01-01", "2020-06-01", "2020-06-02"], utc=True),
        pd.MultiIndex.from_arrays([[1, 1, 2], ["x", "y", "x"]], names=["site", "id"]),
    ],
)
def test_the_units_keep_their_labels(index, tmp_path):
    MEAN.fit(pd.DataFrame({"x": [1.0, 2, 4]}, index)).save(tmp_path / "fit")
    assert_index_equal(eeq.load(tmp_path / "fit").influence().index, index, exact=False)


def test_what_needs_the_data_or_the_code_is_refused(path):
    loaded = eeq.load(path)
    for refused in (lambda: loaded.bootstrap(10), lambda: loaded.predict("m"), lambda: loaded["m"]):
        with pytest.raises(eeq.ModelError, match="A saved fit"):
            refused()
    with pytest.raises(eeq.ModelError, match="Did you mean 'risk'"):
        loaded.summary("rusk")


def test_a_failed_save_leaves_the_old_file(plain, path, cohort, monkeypatch):
    def full(*args, **kwargs):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    with pytest.raises(eeq.DataError, match="cannot be written"):
        plain.save(path.parent / "absent" / "fit")
    with pytest.raises(eeq.ModelError, match="path of a file"):
        plain.save(None)
    with pytest.raises(eeq.ModelError, match="nothing to save"):
        eeq.Stack(km=STACK.blocks["km"]).fit(cohort).save(path)
    monkeypatch.setattr(np, "save", full)
    with pytest.raises(eeq.DataError, match="No space left"):
        plain.save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_a_file_that_was_packed_again_or_has_more_fields_opens(plain, path):
    loaded = eeq.load(rewritten(path, zipfile.ZIP_DEFLATED, {"later": 1}))
    assert_frame_equal(loaded.summary(), plain.summary())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"header": {"version": 2, "terms": None}}, "newer eeq.*Upgrade"),
        ({"header": {"version": "1"}}, "its version is '1'"),
        ({"header": {"format": "other"}}, "its format is 'other'"),
        ({"header": {"terms": [{"name": "a"}]}}, "lacks 'block'"),
        ({"header": {"notes": [1]}}, "a note is not text"),
        ({"header": {"t": True}}, "no df.npy"),
        ({"header": {"units": 10**12}, "contributions": npy(shape=(8, 10**12))}, "not as long"),
        ({"estimates": None}, "no estimates.npy"),
        ({"estimates": npy(np.zeros(3))}, r"shape \(3,\)"),
        ({"estimates": npy(np.zeros(8, object))}, "type object"),
        ({"estimates": npy(np.zeros(8, np.float32))}, "not 8-byte floats"),
        ({"units": '[{"name": null, "kind": "range", "values": [0, 1000000000000]}]'}, "labels"),
        ({"units": "[]"}, "cannot be read"),
        ({"fit": "[" * 100_000}, "cannot be read"),
        ({"fit": " " * (17 << 20)}, "too large"),
        ({"contributions": bytes(40 << 20), "compression": zipfile.ZIP_DEFLATED}, "too large"),
        ({"compression": zipfile.ZIP_BZIP2}, "compressed in a way"),
    ],
)
def test_a_bad_file_is_refused_at_once(path, changes, message):
    rewritten(path, **changes)
    start = time.process_time()
    with pytest.raises(eeq.DataError, match=message):
        eeq.load(path)
    assert time.process_time() - start < 1


def test_a_saved_fit_is_not_taken_for_a_workbook(path):
    with pytest.raises(eeq.DataError, match=r"Open it with eeq\.load"):
        eeq.read(path)


def test_other_files_are_refused(path):
    path.write_bytes(pickle.dumps({}))
    for other in (path, path.parent, path.parent / "absent"):
        with pytest.raises(eeq.DataError, match="cannot be read as a saved fit"):
            eeq.load(other)
    with pytest.raises(eeq.DataError, match=r"eeq\.simulation\.load"):
        eeq.load(DATA / "checkpoint_v1.zip")


def test_damage_anywhere_is_refused_or_changes_nothing(plain, path):
    whole, random, refused = path.read_bytes(), np.random.default_rng(0), 0
    expected = plain.influence(), repr(plain)
    places = [*random.integers(len(whole), size=100), *range(len(whole) - 260, len(whole))]
    for place in places:
        damaged = bytearray(whole)
        damaged[place] ^= 1 << random.integers(8)
        path.write_bytes(damaged[:place] if place % 7 == 0 else damaged)
        try:
            loaded = eeq.load(path)
        except eeq.DataError:
            refused += 1
        else:
            assert loaded.influence().equals(expected[0]) and repr(loaded) == expected[1]
    assert refused > len(places) / 2
