"""What a release saved loads whole and resumes. Never regenerate `tests/states/`."""

import dataclasses
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest

import optax_ell as oe
from tests.helpers import Shifted, assert_trees_close, loss, quick, start, stepper, train

STATES = Path(__file__).parent / "states"
ELL = oe.Affine(3.3, 1)
# Each file holds (params, state) after two steps on `helpers.loss`.
OPTIMIZERS = {
    "scale_by_ell_smoothness-0.1": oe.scale_by_ell_smoothness(ELL),
    "ell_gd-0.1": oe.ell_gd(ELL),
    "ell_sgd-0.1": oe.ell_sgd(ELL),
    "adaptive_ell_gd-0.1": oe.adaptive_ell_gd(),
    "ell_lbfgs-0.2": oe.ell_lbfgs(),
    "ell_agd-0.2": oe.ell_agd(ELL),
    "ell_adam-0.2": oe.ell_adam(),
}


def unpickle(name):
    return pickle.loads((STATES / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("version", ["0.1", "0.3", "0.4", "0.5", "0.6"])
def test_pickled_families(version):
    expected = [oe.Constant(2), oe.Affine(2, 3), oe.Power(2, 3, 1.5), oe.Exponential(2, 3)]
    for saved, ell in zip(unpickle(f"families-{version}"), expected, strict=True):
        assert saved == ell
        assert oe.step_size(saved, 2.0) == oe.step_size(ell, 2.0)


def test_a_pickled_family_of_the_users():
    both, default, one_axis, two_axes = unpickle("own-family-0.6")
    assert (both, default) == (Shifted(2, 3), Shifted(2))
    exact = lambda shift, scale: 1 / (scale * (shift + 1) * (shift + 2))
    for ell in (both, one_axis, two_axes):
        step = jax.jit(oe.step_size)(ell, 1.0)
        np.testing.assert_allclose(step, exact(ell.shift, ell.scale), rtol=1e-6)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_states_from_flax_and_pickle(name):
    from flax import serialization

    optimizer, saved = OPTIMIZERS[name], (STATES / f"{name}.msgpack").read_bytes()
    restored = serialization.from_bytes((start(), optimizer.init(start())), saved)
    assert_trees_close(
        serialization.to_state_dict(restored), serialization.msgpack_restore(saved), rtol=0
    )
    assert_trees_close(unpickle(name), restored, rtol=1e-4)
    params, _ = stepper(optimizer)(*restored)
    if name in ("adaptive_ell_gd-0.1", "ell_adam-0.2"):  # Those releases took other steps.
        assert loss(params) < loss(restored[0])
    else:
        assert loss(params) == pytest.approx(float(loss(train(optimizer, 3)[0])), rel=1e-3)


def restore(name, shapes):
    import orbax.checkpoint as ocp

    blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(STATES / f"{name}.orbax", blank)


def run(name, params, max_steps):
    """The calls that made the saved results, with `start()` and two steps."""
    optimizer = by_name(name)
    if name not in ("ell_sgd", "ell_adam"):
        record = lambda it: it.value
        return oe.minimize(loss, params, optimizer, max_steps=max_steps, record=record)
    return oe.minimize_stochastic(
        lambda params, rows: loss(params) * rows.mean(),
        params,
        optimizer,
        np.linspace(0.5, 1.5, 8),
        key=jax.random.key(0),
        batch_size=4,
        max_steps=max_steps,
        best_by=lambda it: it.grad_norm,
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:jax.sharding.SingleDeviceSharding")  # Inside Orbax.
def test_results_from_pickle_and_orbax():
    pickled = unpickle("results-0.1")
    shapes = {name: jax.eval_shape(lambda n=name: run(n, start(), 2)) for name in pickled}
    restored = restore("results-0.1", shapes)
    assert_trees_close(restored, pickled, rtol=0)
    for name, result in restored.items():
        assert "steps ran out" in result.message
        resumed = run(name, result, 1)
        assert (resumed.num_steps, resumed.trace.first_step) == (3, 2)
        np.testing.assert_allclose(resumed.trace.value[0], result.value, rtol=1e-6)
        if name == "adaptive_ell_gd":
            assert resumed.value < result.value
        else:
            assert_trees_close(resumed.params, run(name, start(), 3).params)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:jax.sharding.SingleDeviceSharding")  # Inside Orbax.
def test_results_of_format_0_2():
    pickled, resumable = unpickle("results-0.2"), ("ell_lbfgs", "ell_agd", "ell_adam")
    calls = {name: lambda n=name: run(n, start(), 2) for name in resumable}
    calls["converged"] = lambda: oe.minimize(loss, start(), max_steps=100, tol=0)
    for name in ("stalled", "bad start"):
        calls[name] = lambda: oe.minimize(loss, start(), oe.ell_gd(ELL), max_steps=5, tol=0)
    restored = restore("results-0.2", {n: jax.eval_shape(f) for n, f in calls.items()})
    assert_trees_close(restored, pickled, rtol=0)
    said = {"converged": "a minimum", "stalled": "stalled", "bad start": "The start has"}
    for name, result in [*restored.items(), *pickled.items()]:
        assert said.get(name, "steps ran out") in result.message and not result.flat
    for name in resumable:
        resumed = run(name, restored[name], 1)
        assert resumed.num_steps == 3 and loss(resumed.params) < loss(pickled[name].params)


def by_name(name):
    return OPTIMIZERS.get(f"{name}-0.1") or OPTIMIZERS[f"{name}-0.2"]


@pytest.mark.filterwarnings("ignore:jax.sharding.SingleDeviceSharding")  # Inside Orbax.
@pytest.mark.parametrize("version", ["0.3", "0.4", "0.5", "0.6"])
def test_states_in_every_format(version):
    from flax import serialization

    pickled = unpickle(f"states-{version}")
    blank = {name: [start(), by_name(name).init(start())] for name in pickled}
    raw = (STATES / f"states-{version}.msgpack").read_bytes()
    for restored in (
        restore(f"states-{version}", blank),
        serialization.from_bytes(blank, raw),
    ):
        assert_trees_close(restored, pickled, rtol=0)
    for name, saved in pickled.items():
        params, _ = stepper(by_name(name))(*saved)
        assert_trees_close(params, train(by_name(name), 3)[0], rtol=1e-3)


@pytest.mark.filterwarnings("ignore:jax.sharding.SingleDeviceSharding")  # Inside Orbax.
@pytest.mark.parametrize("version", quick(["0.3", "0.4", "0.5", "0.6"], "0.6"))
def test_results_in_every_format(version):
    from flax import serialization

    pickled = unpickle(f"results-{version}")
    sparse = pickled.pop("record_every", None)
    said = {"flat": "params['b'][1]", "bounded": "local minimum", "saddle": "a saddle"}
    default = jax.eval_shape(lambda: oe.minimize(loss, start(), max_steps=50, tol=0))
    shapes = {
        name: default if name in said else jax.eval_shape(lambda n=name: run(n, start(), 2))
        for name in pickled
    }
    if sparse is not None:
        shapes["record_every"] = jax.eval_shape(lambda: recording(start(), 7))
        pickled["record_every"] = sparse
    if version == "0.5":  # Its checkpoints lack the number that its pickle holds.
        pickled["record_every"] = dataclasses.replace(sparse, _pauses=sparse._unfold()[0])
    # Flax takes no registered dataclass, so it was given each result's leaves.
    leaves = {name: jax.tree.leaves(result) for name, result in shapes.items()}
    raw = (STATES / f"results-{version}.msgpack").read_bytes()
    leaves = serialization.from_bytes(leaves, raw)
    from_flax = {n: jax.tree.structure(shapes[n]).unflatten(x) for n, x in leaves.items()}
    for restored in (restore(f"results-{version}", shapes), from_flax):
        assert_trees_close(restored, pickled, rtol=0)
    for name, result in pickled.items():
        assert said.get(name, "steps ran out") in result.message
        assert result.flat == (name == "flat")
    for name in ("ell_lbfgs", "ell_adam"):
        resumed = run(name, pickled[name], 1)
        assert resumed.num_steps == 3 and loss(resumed.params) < loss(pickled[name].params)


def recording(params, every):
    """The call that made "record_every" in format 0.5, with `start()` and 7."""
    options = {"record": lambda it: it.num_steps, "record_every": every, "tol": 0}
    return oe.minimize(loss, params, oe.ell_sgd(ELL), max_steps=20, **options)


def stack(*results):
    return jax.tree.map(lambda *xs: jnp.stack(xs), *results)


@pytest.mark.parametrize(
    "version", quick(["0.1", "0.2", "0.3", "0.4", "0.5", "0.6"], "0.2")
)
def test_an_older_result_is_the_carry_of_a_scan_that_resumes_it(version):
    for name, saved in unpickle(f"results-{version}").items():
        if "ell_" in name:
            resume = lambda result, _, name=name: (run(name, result, 2), None)
            after, _ = jax.eval_shape(
                lambda x, f=resume: jax.lax.scan(f, x, length=2), saved
            )
            assert jax.tree.structure(after) == jax.tree.structure(saved)
            assert after._bad_start.dtype == saved._bad_start.dtype


@pytest.mark.filterwarnings("ignore:jax.sharding.SingleDeviceSharding")  # Inside Orbax.
def test_results_that_differ_in_record_every_meet_and_keep_their_steps(tmp_path):
    import orbax.checkpoint as ocp

    old, new = unpickle("results-0.5")["record_every"], recording(start(), 8)
    resume = lambda result, _: (recording(result, 9), None)
    lanes = jax.device_get(stack(old, new, jax.lax.scan(resume, old, length=2)[0]))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "lane", lanes[1])
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "lane", lanes[0])
    lines = oe.plot.convergence([lanes, restored], records=True).lines
    plt.close()
    expected = [0, 7, 14], [0, 8, 16], [40, 49, 58], [0, 8, 16]
    for line, steps in zip(lines, expected, strict=True):
        assert line.get_xdata().tolist() == line.get_ydata().tolist() == steps


def test_a_result_with_sparse_records_remembers_its_pauses():
    optimizer = optax.MultiSteps(optax.sgd(0.1), 5)
    options = {"record": lambda it: it.value, "record_every": 4, "tol": 0}
    first = oe.minimize(jnp.cosh, 1.0, optimizer, max_steps=11, **options)
    assert jax.tree.leaves(first._unfold()) == [1, 4, 3]
    resumed = oe.minimize(jnp.cosh, first, optimizer, max_steps=3, **options)
    assert resumed.status == oe.Status.MAX_STEPS  # A pause of 4 is no stall.


@pytest.mark.parametrize("version", ["0.5", "0.6"])
def test_a_result_without_its_trace_loads_prints_and_resumes(version):
    saved = unpickle(f"no-trace-{version}")
    assert saved.trace is None and "steps ran out" in repr(saved)
    whole = recording(recording(start(), 7), 7)
    assert_trees_close(recording(saved, 7).params, whole.params)
    checked = jax.eval_shape(lambda: oe.minimize(loss, saved, oe.ell_sgd(ELL), max_steps=2))
    assert checked.trace.value.shape == (3,)
