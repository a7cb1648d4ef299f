"""Devices and executors change no result."""

import concurrent.futures
import math
import multiprocessing
import os
import signal
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest
import small_study
from pandas.testing import assert_frame_equal
from support import DATA

import eeq
from eeq.runtime import batching
from eeq.simulation import load


@pytest.fixture(scope="module")
def whole():
    return small_study.run().results


def test_threads(whole):
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        assert_frame_equal(small_study.run(executor=pool).results, whole, check_exact=True)
        lock = threading.Lock()
        with pytest.raises(eeq.ModelError, match="cannot be sent"):
            small_study.run(
                generate=lambda k, n: lock and small_study.generate(k, n), executor=pool
            )


def test_a_spawned_process_takes_lambdas_and_a_forked_one_is_refused(whole):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_frame_equal(small_study.run(executor=pool).results, whole, check_exact=True)
    pool = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(eeq.ModelError, match="forks"):
        small_study.run(executor=pool)


def test_a_dask_worker_is_killed_midway(whole, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path,
        silence_logs=50,
    )
    with cluster, distributed.Client(cluster) as client:
        started, killed, advance = client.run(os.getpid), [], eeq.simulation.run._Saver.is_due

        def kill_a_busy_worker(saver):
            busy = [address for address, tasks in client.processing().items() if tasks]
            if busy and not killed:
                killed.append(started[busy[0]])
                os.kill(killed[0], signal.SIGKILL)
            return advance(saver)

        monkeypatch.setattr(eeq.simulation.run._Saver, "is_due", kill_a_busy_worker)
        results = small_study.run(200, executor=client, batch=1).results
    assert len(started) == 2 and killed
    monkeypatch.undo()
    assert_frame_equal(results, small_study.run(200).results, check_exact=True)


ON_THREE_DEVICES = """
import sys, jax, numpy as np, small_study
from eeq.runtime.batching import Batched
assert jax.local_device_count() == 3
small_study.run(checkpoint=sys.argv[1], batch=7)
where = Batched("devices", lambda item: jax.lax.axis_index("replicates"), 9, threaded=False)
used = where(np.zeros((4, 1)))
assert list(used) == [0, 1, 2, 0], used
study = small_study.run(1, stacks=small_study.STACKS["plain"], truth={"mean": 0})
np.save(sys.argv[2], study.fit(0).bootstrap(10).estimates)
"""


def test_three_devices(whole, tmp_path):
    paths = [tmp_path / "study.zip", tmp_path / "bootstrap.npy"]
    subprocess.run(
        [sys.executable, "-c", ON_THREE_DEVICES, *paths],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"},
        cwd=DATA.parent,
        check=True,
    )
    assert_frame_equal(load(paths[0]).results, whole, rtol=1e-12)
    here = small_study.run(1).fit(0, "plain").bootstrap(10).estimates
    np.testing.assert_allclose(np.load(paths[1]), here, rtol=1e-12)


def test_side_by_side_as_on_a_gpu(whole, monkeypatch):
    monkeypatch.setattr(batching, "side_by_side", lambda: True)
    assert_frame_equal(small_study.run(batch=16).results, whole, rtol=1e-9)


class Elsewhere(concurrent.futures.ThreadPoolExecutor):
    """Workers on which an installed module has another setting."""

    def submit(self, fn, *args):
        math.eeq_test_setting = 2.0
        return super().submit(fn, *args)


@pytest.mark.parametrize("where", ["generator", "rng", "stack"])
def test_workers_say_that_their_program_differs(monkeypatch, where):
    monkeypatch.setattr(math, "eeq_test_setting", 1.0, raising=False)

    def factor(here):
        return math.eeq_test_setting if where == here else 1.0

    def compiled(key, n):
        return {"y": factor("generator") * jax.random.normal(key, (n,))}

    def on_host(rng, n):
        return {"y": factor("rng") * rng.normal(size=n)}

    stack = eeq.Stack(m=eeq.Equation(lambda m, data: factor("stack") * data["y"] - m))
    generate, options = on_host if where == "rng" else compiled, {"n": 50, "truth": {"m": 0}}
    study = eeq.simulate(generate, stack, replicates=1, **options)
    with Elsewhere(1) as pool, pytest.raises(eeq.ModelError, match="computes something else here"):
        eeq.simulate(generate, stack, replicates=1, executor=pool, **options)
    if where == "generator":
        assert study.fit(0)["m"] == pytest.approx(study.results.estimate[0])
    else:
        with pytest.raises(eeq.ModelError, match="computes something else here"):
            study.fit(0)
