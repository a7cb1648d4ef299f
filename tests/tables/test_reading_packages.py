"""Files of SAS, SPSS and Stata give the values that were written, with pyreadstat or without."""

import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from support import DATA

import eeq
from eeq.models import Linear
from eeq.tables.reading import readstat

TRIAL = pd.DataFrame({
    "time": [1.5, np.nan, 30],
    "event": [0, 1, 0],
    "arm": ["drug", "contrôle", np.nan],
    "seen": pd.to_datetime(["2024-01-31", None, "1959-12-31"]),
})  # fmt: skip


@pytest.fixture(params=[True, False], ids=["extra", "no extra"])
def extra(request, monkeypatch):
    if not request.param:
        monkeypatch.setitem(sys.modules, "pyreadstat", None)
    return request.param


def assert_same(found, expected):
    def plain(frame):
        return frame.astype(dict.fromkeys(frame.select_dtypes("datetime"), "datetime64[ms]"))

    assert_frame_equal(plain(found), plain(expected), check_dtype=False, check_exact=True)


def transport(frame, path, name="DATA", version=5):
    pyreadstat.write_xport(frame, path, table_name=name, file_format_version=version)
    return path.read_bytes()


@pytest.mark.parametrize("name", ["trial.sas7bdat", "trial.xls"])
def test_files_from_other_libraries(name):
    """Written by tests/references/files.R and files.py."""
    assert_same(eeq.read(DATA / name), TRIAL)


def test_without_the_extra_a_sas_file_is_read_rightly_or_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    assert_same(eeq.read(DATA / "times.sas7bdat"), TRIAL[["time"]])
    with pytest.raises(eeq.DataError, match="can only be read with eeq's `files` extra"):
        eeq.read(DATA / "trial.sas7bdat")


def test_a_row_deleted_in_sas_never_comes_back(extra, tmp_path):
    content = bytearray((DATA / "trial.sas7bdat").read_bytes())
    sizes = content.index(b"\xf7" * 4)
    width, rows = np.frombuffer(content, "<u8", 2, sizes + 40).tolist()
    page = len(content) - int.from_bytes(content[200:204], "little")
    # The count of deleted rows, the flag on the page, and the bitmap that follows its rows.
    content[sizes + 56], content[page + 32], content[page + 40 + rows * width] = (
        1,
        0x80,
        0b0100_0000,
    )
    (tmp_path / "a.sas7bdat").write_bytes(content)
    if extra:
        assert list(eeq.read(tmp_path / "a.sas7bdat").time) == [1.5, 30]
    else:
        with pytest.raises(eeq.DataError, match="deleted in SAS, and leaving them out needs"):
            eeq.read(tmp_path / "a.sas7bdat")


@pytest.mark.parametrize("length", [1, 3, 16, 56, 90])
def test_a_transport_file_keeps_every_row(extra, tmp_path, length, monkeypatch):
    monkeypatch.setattr(readstat, "read", readstat.read_here)  # a process for each takes long
    for n in range(1, 12):
        frame = pd.DataFrame({"id": np.arange(n) / 2, "note": ["x" * length] + [""] * (n - 1)})
        transport(frame, tmp_path / "a.xpt")
        assert_array_equal(eeq.read(tmp_path / "a.xpt").id, frame.id)


def test_version_8_is_read_or_asks_for_the_extra(extra, tmp_path):
    frame = TRIAL.drop(columns="seen").rename(columns={"time": "days_from_randomisation"})
    transport(frame, tmp_path / "a.xpt", version=8)
    if extra:
        assert_same(eeq.read(tmp_path / "a.xpt"), frame)
    else:
        with pytest.raises(eeq.DataError, match="version 8 need eeq's `files` extra"):
            eeq.read(tmp_path / "a.xpt")


def test_one_of_several_tables_is_chosen(extra, tmp_path):
    path = tmp_path / "a.xpt"
    tables = {"DM": pd.DataFrame({"y": np.arange(20) / 2}), "LB": TRIAL[["event", "arm"]]}
    first, second = (transport(frame, path, name) for name, frame in tables.items())
    path.write_bytes(first + second[240:])
    with pytest.raises(eeq.DataError, match=r"tables 'DM', 'LB'. Choose one with sheet="):
        eeq.read(path)
    with pytest.raises(eeq.DataError, match=r"no table 'LBB'. Did you mean 'LB'"):
        eeq.read(path, sheet="LBB")
    for name, frame in tables.items():
        assert_same(eeq.read(path, sheet=name.lower()), frame)


def test_a_transport_file_has_its_code_page_inferred_or_given(extra, tmp_path):
    content = transport(pd.DataFrame({"x": [1.0], "site": ["Malm?"]}), tmp_path / "a.xpt")
    (tmp_path / "a.xpt").write_bytes(content.replace(b"Malm?", b"Malm\xf6"))
    found = eeq.read(tmp_path / "a.xpt")
    assert found.site[0] == "Malmö" and "Read as cp1252" in found.attrs["notes"][0]
    assert eeq.read(tmp_path / "a.xpt", encoding="cp1251").site[0] == "Malmц"


@pytest.mark.parametrize("kind", ["xpt", "dta", "sav", "sas7bdat"])
def test_a_file_that_is_cut_short_is_refused(extra, tmp_path, kind):
    path, frame = tmp_path / f"a.{kind}", pd.DataFrame(np.ones((200, 3)), columns=list("abc"))
    if kind == "sas7bdat":
        path.write_bytes((DATA / "trial.sas7bdat").read_bytes())
    else:
        getattr(pyreadstat, f"write_{kind.replace('xpt', 'xport')}")(frame, path)
    path.write_bytes(path.read_bytes()[:-800])
    with pytest.raises(eeq.DataError):
        eeq.read(path)


@pytest.mark.parametrize("packing", [{}, {"row_compress": True}, {"compress": True}])
def test_spss_files_with_their_labels_dates_and_missing_codes(tmp_path, packing):
    path = tmp_path / ("a.zsav" if "compress" in packing else "a.sav")
    pyreadstat.write_sav(
        TRIAL.fillna({"time": 99}),
        path,
        variable_value_labels={"event": {0: "lived", 1: "died"}, "time": {99: "unknown"}},
        missing_ranges={"time": [99]},
        **packing,
    )
    assert_same(eeq.read(path, codes="event"), TRIAL)
    assert list(eeq.read(path).event) == ["lived", "died", "lived"]


def test_a_sound_file_that_cannot_be_read_is_told_what_it_needs(tmp_path, monkeypatch):
    pyreadstat.write_sav(TRIAL, tmp_path / "a.sav")
    (tmp_path / "a.xpt").write_bytes(b"**COMPRESSED** " * 5)
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    for name, message in (("a.sav", "SPSS needs eeq's `files` extra"), ("a.xpt", "PROC CPORT")):
        with pytest.raises(eeq.DataError, match=message):
            eeq.read(tmp_path / name)


@pytest.mark.parametrize("version", [114, 118])
def test_stata_types_and_dates(extra, tmp_path, version):
    units = ["tc", "td", "tw", "tm", "tq", "th", "ty"]
    dates = pd.to_datetime(["2023-01-01", None, "1958-01-01"])
    frame = TRIAL.assign(single=np.float32([0.2, np.nan, 3]), **dict.fromkeys(units, dates))
    frame["td"] += pd.Timedelta(days=45)
    frame["tw"] += pd.Timedelta(days=21)
    frame[["tm", "tq", "th"]] += pd.Timedelta(days=181)
    kinds = {unit: unit for unit in units}
    frame.fillna({"arm": ""}).to_stata(
        tmp_path / "a.dta", write_index=False, convert_dates=kinds, version=version
    )
    found = eeq.read(tmp_path / "a.dta")
    assert_same(found, frame.assign(single=[0.2, np.nan, 3]))
    assert found.event.dtype == np.int64


@pytest.fixture
def regions(tmp_path):
    labels = {
        "full": {1: "North", 2: "South", 3: "East", 4: "West"},
        "repeated": {1: "North", 2: "South", 3: "Other", 4: "Other"},
        "partial": {1: "North", 2: "South", 3: "East"},
        "scale": {4: "4 or more"},
    }
    g = np.tile([4, 1, 2, 3], 10)
    frame = pd.DataFrame({"y": np.array([0, 0, 2, 3, 1])[g] + np.repeat([-1, 1], 20)})
    pyreadstat.write_dta(
        frame.assign(**dict.fromkeys(labels, g)), tmp_path / "a.dta", variable_value_labels=labels
    )
    return tmp_path / "a.dta"


def test_an_end_that_is_missing_is_noticed_between_rows_too(extra, regions, tmp_path):
    regions.write_bytes(regions.read_bytes().partition(b"<value_labels>")[0])
    with pytest.raises(eeq.DataError, match="ends before its closing tag"):
        eeq.read(regions)
    path = tmp_path / "a.xpt"
    path.write_bytes(transport(pd.DataFrame({"x": np.ones(20)}), path)[:-8])
    with pytest.warns(eeq.EstimationWarning, match=r"after row 19. Check that it is whole"):
        eeq.read(path)


def test_each_code_of_a_factor_is_a_level(extra, regions):
    found = eeq.read(regions)
    assert list(found.repeated.cat.categories) == ["North", "South", "Other (3)", "Other (4)"]
    assert list(found.partial[:4]) == ["4", "North", "South", "East"]
    assert [note.split("'")[1] for note in found.attrs["notes"]] == ["repeated", "partial", "scale"]
    for name in ("full", "repeated", "partial"):
        assert_allclose(
            eeq.Stack(m=Linear(f"y ~ {name}")).fit(regions).params, [0, 2, 3, 1], atol=1e-9
        )


def test_options_overrule_the_labels(regions):
    assert list(eeq.read(regions).scale[:2]) == [4, 1]
    found = eeq.read(regions, categories="scale", codes="partial")
    assert list(found.scale[:2]) == ["4 or more", "1"] and list(found.partial[:2]) == [4, 1]


def test_a_fit_to_a_path_shows_the_readers_notes(regions):
    stack, note = eeq.Stack(m=Linear("y ~ full")), "Column 'scale' is read as numbers"
    shown = stack.fit(regions)
    assert note in repr(shown) and "categories=['scale']. Options go to eeq.read" in repr(shown)
    assert note not in repr(stack.fit(eeq.read(regions)))


def test_a_file_that_crashes_pyreadstat_is_an_error():
    """Written by pyreadstat.write_sav, with three bytes of its dictionary then changed."""
    with pytest.raises(eeq.DataError, match="cannot be read as SPSS"):
        eeq.read(DATA / "corrupt.sav")
