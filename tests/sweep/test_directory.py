"""A sweep's directory survives a kill, and never gives back a stale chunk."""

import os
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_ell as oe
from tests.helpers import assert_trees_close

ROWS = np.linspace(0, 1, 2000, dtype="float32")


def call(
    directory, rows=ROWS, power=2, a=(1, 2, 3, 4, 5), name="x", wrap=jax.jit, **options
):
    """Returns the sweep, and the values of `a` that ran."""
    ran = []

    def run(a, n):
        jax.debug.callback(lambda a: ran.append(int(a)), a)
        return {
            name: n * wrap(lambda a: jnp.sum(a * rows) ** power)(a),
            "key": jax.random.key(a),
        }

    options = {"static": ["n"], "chunk_size": 1, "directory": directory} | options
    study = oe.sweep(run, {"a": a, "n": [1]}, **options)
    jax.effects_barrier()
    return study, ran


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def test_only_what_is_missing_or_cut_short_runs_again(tmp_path):
    tmp_path /= "new/folder"
    first, ran = call(tmp_path)
    assert ran == [1, 2, 3, 4, 5] and call(tmp_path)[1] == []
    (tmp_path / "chunk-1.pickle").unlink()
    with pytest.raises(ValueError, match="no finished sweep: 1 of 5 chunks"):
        oe.Sweep.load(tmp_path)
    for number, size in (0, 0), (3, 200):
        os.truncate(tmp_path / f"chunk-{number}.pickle", size)
    with pytest.raises(ValueError, match="no finished sweep"):
        oe.Sweep.load(tmp_path)
    again, ran = call(tmp_path)
    assert ran == [1, 2, 4]
    for study in again, oe.Sweep.load(tmp_path):
        assert jax.tree.structure(study) == jax.tree.structure(first)
        assert all(jnp.all(study.result[k] == first.result[k]) for k in first.result)
    np.testing.assert_allclose(again.result["x"][:, 0], 1e6 * np.arange(1, 6) ** 2, 1e-5)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["bare", "jitted"])
def test_a_stale_chunk_is_refused_and_nothing_is_deleted(tmp_path, wrap):
    call(tmp_path, wrap=wrap)
    (tmp_path / "chunk-0.pickle").unlink()
    before, rows = contents(tmp_path), ROWS.copy()
    rows[1000] = np.nextafter(rows[1000], 1)
    for change in (
        {"rows": rows},
        {"power": 3},
        {"name": "y"},
        {"a": (1, 2, 3, 4, 6)},
        {"a": (2, 1, 3, 4, 5)},
        {"a": (1, 2, 3, 4)},
        {"chunk_size": 2},
    ):
        with pytest.raises(ValueError, match=r"another sweep.*Nothing was deleted"):
            call(tmp_path, wrap=wrap, **change)
    with jax.enable_x64(True), pytest.raises(ValueError, match="another sweep"):
        call(tmp_path, wrap=wrap)
    assert contents(tmp_path) == before


def test_other_starts_and_other_keys_are_stale_though_their_labels_are_not(tmp_path):
    keys = lambda seed: jax.random.split(jax.random.key(seed))
    for name, old, new in ("starts", np.eye(2), -np.eye(2)), ("keys", keys(0), keys(1)):
        oe.sweep(lambda x: x, {"x": old}, directory=tmp_path / name)
        with pytest.raises(ValueError, match="another sweep"):
            oe.sweep(lambda x: x, {"x": new}, directory=tmp_path / name)


def test_data_that_cannot_be_seen_is_refused(tmp_path):
    fetch = lambda a: a + jax.pure_callback(lambda: np.float32(1), jnp.zeros(()))
    ref = jax.new_ref(jnp.ones(()))
    for run in fetch, lambda a: a + ref[...]:
        with pytest.raises(ValueError, match="could be stale"):
            oe.sweep(run, {"a": [1.0]}, directory=tmp_path)


@pytest.mark.parametrize("error", [OSError("No space left"), KeyboardInterrupt()], ids=repr)
def test_a_failed_write_leaves_the_earlier_chunks_and_no_part_of_its_own(
    tmp_path, monkeypatch, error
):
    def fsync(_):
        if len(contents(tmp_path)) > 2:
            raise error

    with monkeypatch.context() as patch, pytest.raises(type(error)):
        patch.setattr(os, "fsync", fsync)
        call(tmp_path)
    assert sorted(contents(tmp_path)) == ["chunk-0.pickle", "chunk-1.pickle"]
    assert call(tmp_path)[1] == [3, 4, 5]


def test_ctrl_c_keeps_the_chunk_that_it_waits_for(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            jax, "block_until_ready", lambda _: signal.default_int_handler(2, None)
        )
        call(tmp_path)
    assert call(tmp_path)[1] == [2, 3, 4, 5]


def test_a_refusal_shows_what_has_changed(tmp_path):
    call(tmp_path, a=[1, 2])
    shown = r"Saved: a=\[1, 2\], n=\[1\]; 2 chunks.*\n.*Given: .* 6, \.\.\. of 9\]"
    with pytest.raises(ValueError, match=shown):
        call(tmp_path, a=range(9))


SCRIPT = """
import os, signal, sys, jax, jax.numpy as jnp, numpy as np, optax_ell as oe

def visit(l0):
    print(int(l0), flush=True)
    if l0 == int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)

def run(l0, seed):
    jax.debug.callback(visit, l0)
    loss = lambda w, rows: jnp.mean(jnp.cosh(w - rows))
    options = dict(key=jax.random.key(seed), batch_size=4, max_steps=20)
    optimizer = oe.ell_sgd(oe.Affine(l0, 1))
    return oe.minimize_stochastic(loss, 3.0, optimizer, np.linspace(0, 1, 50), **options)

axes = dict(l0=[1, 2, 3], seed=range(2))
if __name__ == "__main__":
    oe.sweep(run, axes, chunk_size=2, directory=sys.argv[1])
"""


@pytest.mark.slow
def test_a_killed_process_is_resumed_by_another(tmp_path, monkeypatch):
    def launch(fatal):
        command = [sys.executable, "-c", SCRIPT, tmp_path, fatal]
        done = subprocess.run(command, capture_output=True, text=True)
        return done.returncode, done.stdout.split()

    assert launch("3") == (-signal.SIGKILL, ["1", "2", "3"])
    assert launch("0") == (0, ["3"])
    monkeypatch.setattr(sys, "argv", ["", "", "0"])
    exec(SCRIPT, script := {})
    whole = oe.sweep(script["run"], script["axes"])
    assert_trees_close(oe.Sweep.load(tmp_path), whole, 1e-4, 1e-6)


def test_the_directory_and_the_pickle_of_format_0_7_load():
    states = Path(__file__).parents[1] / "states"
    pickled = pickle.loads((states / "sweep-0.7.pickle").read_bytes())
    for study in oe.Sweep.load(states / "sweep-0.7"), pickled:
        result, report = study.sel(start=2).result
        assert study.axes["l0"].tolist() == [0.6, 1, 2] and result.success.all()
        assert report.holds.tolist() == [False, True, True]
        np.testing.assert_allclose(result.trace.value[:, 1], [8 / 9, 0, 1 / 2], rtol=1e-5)
