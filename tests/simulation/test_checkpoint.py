import dataclasses
import json
import subprocess
import sys
import time
import zipfile

import jax.numpy as jnp
import numpy as np
import pytest
import small_study
from pandas.testing import assert_frame_equal
from support import DATA

import eeq
from eeq.simulation import checkpoint, load, replicates


@pytest.fixture(scope="module")
def whole():
    return small_study.run().results


@pytest.fixture
def path(tmp_path):
    small_study.run(10, checkpoint=tmp_path / "study.zip")
    return tmp_path / "study.zip"


SLOWLY = """
import sys, time, small_study
from eeq.simulation.replicates import Runner
run = Runner.__call__
Runner.__call__ = lambda self, rows: time.sleep(0.4 if rows[0] < 12 else 600) or run(self, rows)
small_study.run(batch=2, checkpoint=sys.argv[1])
"""


def test_a_killed_study_resumes_to_the_same_result(tmp_path, whole):
    path = tmp_path / "study.zip"
    with subprocess.Popen([sys.executable, "-c", SLOWLY, path], cwd=DATA.parent) as process:
        try:
            while not (path.exists() and len(load(path).results)):
                assert process.poll() is None
                time.sleep(0.1)
        finally:
            process.kill()
    assert 0 < len(load(path).results) < len(whole) and "coverage" in repr(load(path))
    assert_frame_equal(small_study.run(checkpoint=path).results, whole, check_exact=True)


def test_extending_runs_only_what_is_new(path, whole, monkeypatch):
    ran, run = [], replicates.Runner.__call__
    monkeypatch.setattr(
        replicates.Runner, "__call__", lambda self, chosen: ran.extend(chosen) or run(self, chosen)
    )
    assert_frame_equal(small_study.run(checkpoint=path).results, whole, check_exact=True)
    assert set(range(10, 24)) < set(ran) and len(ran) <= 14 + 4
    assert small_study.run(4, checkpoint=path).results.replicate.max() == 3
    assert_frame_equal(load(path).results, whole, check_exact=True)
    assert [each.name for each in path.parent.iterdir()] == [path.name]


def test_the_truth_and_the_order_of_stacks_may_change(path, whole):
    stacks = dict(reversed(small_study.STACKS.items()))
    results = small_study.run(stacks=stacks, truth={"mu": 1, "mean": 2}, checkpoint=path).results
    keys = ["stack", "replicate", "term"]
    assert set(results.truth) == {1, 2}
    assert_frame_equal(
        *(x.set_index(keys).sort_index().drop(columns="truth") for x in (results, whole))
    )


OTHER_MEAN = eeq.Derived(lambda mu: jnp.exp(mu + 0.501), scale="log")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 4}, "seed 3, not 4"),
        ({"n": 31}, "settings {'n': 30}"),
        ({"truth": {"mean": 1}}, "terms"),
        ({"missing": "drop"}, "fit options"),
        ({"scenarios": {"shift": [0.0]}}, "scenarios"),
        ({"stacks": {"lognormal": small_study.STACKS["lognormal"]}}, "stacks"),
        ({"generate": lambda key, n: small_study.generate(key, n, 1e-4)}, "has changed"),
        (
            {
                "stacks": small_study.STACKS
                | {"lognormal": small_study.STACKS["lognormal"].replace(mean=OTHER_MEAN)}
            },
            "'lognormal' now gives",
        ),
    ],
)
def test_another_study_is_refused_and_the_file_left_alone(path, change, message):
    before = path.read_bytes()
    with pytest.raises(eeq.DataError, match=f"another study's.*{message}"):
        small_study.run(checkpoint=path, **change)
    assert path.read_bytes() == before


def test_only_after_an_upgrade_may_a_stored_failure_succeed(path):
    def rescuing(key, n):
        return {"y": jnp.abs(small_study.generate(key, n)["y"])}

    options = {"stacks": {"lognormal": small_study.STACKS["lognormal"]}, "checkpoint": path}
    path.unlink()
    failures = small_study.run(**options).performance().failures
    with pytest.raises(eeq.DataError, match="where the file has nan"):
        small_study.run(generate=rescuing, **options)
    checkpoint.write(dataclasses.replace(checkpoint.read(path), release="0.0.1"), path)
    for count in (30, 40):
        later = small_study.run(count, generate=rescuing, **options)
        assert later.performance().failures.equals(failures)


def test_a_failed_write_leaves_the_last_checkpoint(path, monkeypatch):
    def full(*args, **kwargs):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(np, "save", full)
    with pytest.raises(eeq.DataError, match="No space left"):
        small_study.run(checkpoint=path)
    assert path.read_bytes() == before and len(list(path.parent.iterdir())) == 1


def test_files_that_are_not_this_format(path, tmp_path):
    other = tmp_path / "other"
    for contents in (b"my thesis", path.read_bytes()[:-40]):
        other.write_bytes(contents)
        with pytest.raises(eeq.DataError, match="cannot be read as a checkpoint"):
            small_study.run(checkpoint=other)
        assert other.read_bytes() == contents
    with zipfile.ZipFile(other, "w") as archive:
        archive.writestr("study.json", json.dumps({"format": "eeq simulation", "version": 2}))
    with pytest.raises(eeq.DataError, match="Upgrade eeq"):
        load(other)
    with pytest.raises(eeq.DataError, match="cannot be written"):
        small_study.run(checkpoint=tmp_path / "absent" / "study.zip")


def test_a_version_1_checkpoint_opens_and_resumes(tmp_path):
    """The stored file must never be made anew: users hold files like it."""
    path = tmp_path / "study.zip"
    path.write_bytes((DATA / "checkpoint_v1.zip").read_bytes())
    stored = load(path)
    assert stored.performance().replicates.eq(8).all() and stored.performance().failures.any()
    with pytest.raises(eeq.ModelError, match="no code"):
        stored.data(0, "shift=0.0")
    options = {"scenarios": {"shift": [0.0, 0.5]}, "truth": {"mean": None, "mu": 0}}
    resumed, fresh = small_study.run(12, checkpoint=path, **options), small_study.run(12, **options)
    assert_frame_equal(*(x.results.drop(columns="status") for x in (resumed, fresh)), rtol=1e-9)
