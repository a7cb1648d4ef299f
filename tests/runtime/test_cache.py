import collections
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DATA

import eeq
from eeq.models import Linear
from eeq.runtime import compiling, disk_cache, kernels, memory, store

FIT = """
import jax, eeq
hits = []
jax.monitoring.register_event_listener(lambda name, **_: hits.append(name.endswith("cache_hits")))
fit = eeq.Stack(m=eeq.Equation(lambda m, data: data["x"] - m)).fit({"x": [1.0, 2.0, 6.0]})
assert fit.summary().estimate["m"] == 3
print(sum(hits))
"""


def hits(**settings):
    env = {k: v for k, v in os.environ.items() if not k.startswith("EEQ_")}
    env |= {name: str(value) for name, value in settings.items()}
    return int(subprocess.check_output([sys.executable, "-W", "error", "-c", FIT], env=env))


def test_a_second_process_loads_what_the_first_compiled(tmp_path):
    assert hits(EEQ_CACHE_DIR=tmp_path) == 0
    assert hits(EEQ_CACHE_DIR=tmp_path, EEQ_CACHE_MB=0.0001) == 2
    assert list(tmp_path.iterdir()) == []


BUILT_IN = """
import jax, eeq, pandas as pd
from eeq.estimators import standardized_risk
from eeq.runtime import kernels
lowered, lower = [], kernels.Kernel._lower
kernels.Kernel._lower = lambda *args: lowered.append(1) or lower(*args)
stack = standardized_risk(treatment="z", event="event", propensity="{}", method="ipw")
print(*stack.fit(pd.read_csv("{}")).summary("difference").iloc[0, :2], len(lowered))
"""


def test_a_built_in_estimator_is_found_on_disk_without_tracing(tmp_path):
    def run(formula):
        code, env = BUILT_IN.format(formula, DATA / "models.csv"), {"EEQ_CACHE_DIR": str(tmp_path)}
        command = [sys.executable, "-W", "error", "-c", code]
        return list(map(float, subprocess.check_output(command, env=os.environ | env).split()))

    first, other = run("x"), run("x + cost")
    assert first[2] > 0 and other[2] == 0 and other[0] != first[0]
    for number, path in enumerate(sorted(tmp_path.iterdir())):
        content = path.read_bytes()
        path.write_bytes(content[:-9] if number % 2 else content[:-9] + bytes(9))
    assert run("x + cost") == [*other[:2], first[2]]


def test_an_entry_is_for_one_state_of_the_code_and_one_machine(monkeypatch):
    names = [disk_cache.name_of_trace("key")]
    with jax.default_matmul_precision("float32"):
        names.append(disk_cache.name_of_trace("key"))
    monkeypatch.setattr(disk_cache, "_SOURCE", "edited")
    names.append(disk_cache.name_of_trace("key"))
    monkeypatch.setattr(disk_cache, "_machine", lambda: "another")
    names.append(disk_cache.name_of_trace("key"))
    assert len(set(names)) == 4 and disk_cache.name_of_trace(lambda: "a user's") is None


@pytest.mark.parametrize("case", ["off", "unwritable", "the user's own"])
def test_the_cache_stands_aside(tmp_path, monkeypatch, case):
    (tmp_path / "file").touch()
    monkeypatch.setenv("EEQ_CACHE", "0" if case == "off" else "1")
    monkeypatch.setenv("EEQ_CACHE_DIR", str(tmp_path / ("file/x" if case == "unwritable" else "x")))
    own = "elsewhere" if case == "the user's own" else None
    values = {"jax_compilation_cache_dir": own, "jax_enable_compilation_cache": True}
    monkeypatch.setattr(disk_cache.jax, "config", type("Config", (), {"values": values}))
    assert disk_cache._folder.__wrapped__() is None
    assert not (tmp_path / "x").exists()


def test_pruning_keeps_the_newest_and_touches_nothing_else(tmp_path):
    for age, name in enumerate(["new-cache", "old-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(b"x" * 10)
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    (tmp_path / "cut-cache").touch()
    disk_cache.prune(tmp_path, 15)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["new-cache", "notes.txt"]


def test_a_compiler_option_that_jax_refuses_is_dropped(monkeypatch):
    monkeypatch.setattr(compiling, "_QUICK", {"xla_no_such_option": True, **compiling._QUICK})
    monkeypatch.setattr(disk_cache, "_folder", lambda: None)
    assert kernels.Kernel(object(), lambda x: x * 41, quick=True)(np.ones(())) == 41
    assert "xla_no_such_option" in compiling._refused
    assert "xla_backend_optimization_level" not in compiling._refused


@pytest.mark.parametrize(
    "block",
    [
        Linear("x ~ C(x)"),
        eeq.Equation(lambda b, data: jnp.outer(data["x"], b), np.zeros(50_000)),
    ],
)
def test_a_bread_too_large_for_memory_is_refused_at_once(block):
    with pytest.raises(eeq.ModelError, match="dense bread allows 5,000"):
        eeq.Stack(b=block).fit({"x": np.arange(60_000.0)})


def later(data, weights):
    """The weight of the rows with a larger x, by way of an n × n array that must be stored."""
    pairs = jnp.exp(data["x"][None, :] - data["x"][:, None])
    return jnp.sort(pairs, axis=1) @ weights


@pytest.mark.parametrize(("known", "words"), [(True, "there are"), (False, "could not be had")])
def test_an_array_too_large_for_memory_is_refused(monkeypatch, known, words):
    if not known:
        monkeypatch.setattr(memory, "available", lambda: np.inf)
    stack = eeq.Stack(m=eeq.Derived(lambda data, weights: weights @ later(data, weights)))
    with pytest.raises(eeq.ModelError, match=f"'m'.* GB of memory, .*{words}.*risk_set_sum"):
        stack.fit({"x": np.linspace(0, 1, 5_000_000 if not known else 1_000_000)})


def test_programs_are_forgotten_before_memory_mappings_run_out(monkeypatch):
    monkeypatch.setattr(store, "_entries", collections.OrderedDict(key="program"))
    monkeypatch.setattr(store.jax, "clear_caches", lambda: None)
    for crowded, left in ((False, 1), (True, 0)):
        monkeypatch.setattr(store, "_crowded", lambda crowded=crowded: crowded)
        store.make_room()
        assert len(store._entries) == left
