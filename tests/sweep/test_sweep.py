"""`sweep` gives each lane what it would get alone, however the grid is cut."""

import itertools
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import xarray
from jax.sharding import AxisType

import optax_ell as oe
from optax_ell._sweep.chunks import block_shape
from tests.helpers import Counted, assert_trees_close, quick

AXES = {"a": [0.1, 2.0, 3.0, 5.0, 7.0], "n": [3, 2], "b": range(3)}


def formula(a, n, b):
    total, _ = jax.lax.scan(lambda x, _: (x + a, None), 0.0, length=3)  # A constant carry.
    return {"x": total**n + 10 * b, "row": jnp.arange(2) + b, "constant": 1}


def expected():
    a, n, b = np.meshgrid(*AXES.values(), indexing="ij")
    return {"x": (3 * a) ** n + 10 * b, "row": b[..., None] + [0, 1], "constant": a**0}


def make_mesh(kind):
    return kind and jax.make_mesh((2, 2), ("i", "j"), (kind, kind))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["bare", "jit"])
@pytest.mark.parametrize("kind", [None, AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("chunk_size", [None, 1, 3, 7])
def test_no_way_of_cutting_changes_an_answer(wrap, kind, chunk_size):
    options = {"chunk_size": chunk_size, "mesh": make_mesh(kind)}
    options["static"] = ["n"] * (chunk_size != 3)
    study = wrap(lambda: oe.sweep(formula, AXES, **options))()
    assert_trees_close(study.result, expected())
    assert {k: x.tolist() for k, x in study.axes.items()} == {
        k: [*x] for k, x in AXES.items()
    }


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["bare", "jit"])
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_the_mesh_may_be_the_current_one(wrap, kind):
    with jax.set_mesh(mesh := make_mesh(kind)):
        study = wrap(lambda: oe.sweep(formula, AXES, chunk_size=9, mesh=mesh))()
    assert_trees_close(study.result, expected())


@pytest.mark.parametrize("mesh", quick([None, AxisType.Auto], None))
@pytest.mark.parametrize("chunk_size", [None, 4])
def test_grad_reaches_the_axes_and_what_run_closes_over(chunk_size, mesh):
    def total(a, scale):
        run = lambda a, b: scale * a**2 * b
        options = {"chunk_size": chunk_size, "mesh": make_mesh(mesh)}
        return oe.sweep(run, {"a": a, "b": [1, 2, 3]}, **options).result.sum()

    a = jnp.arange(5.0)
    assert_trees_close(jax.grad(total, (0, 1))(a, 2.0), (24 * a, 180))
    assert jax.grad(total, 1)(np.arange(5.0), 2.0) == 180
    study = jax.jit(lambda a: oe.sweep(lambda a: -a, {"a": a}))(a + 0.1)
    assert study.sel(a=2.1).result == np.float32(-2.1)


def train(l0, batch_size, seed):
    loss = lambda w, rows: jnp.mean(jnp.cosh(w - rows))
    options = {"key": jax.random.key(seed), "batch_size": batch_size, "max_steps": 30}
    optimizer, rows = oe.ell_sgd(oe.Affine(l0, 1)), np.linspace(0, 1, 50)
    return oe.minimize_stochastic(loss, 3.0, optimizer, rows, **options)


@pytest.mark.parametrize("kind", quick([None, AxisType.Auto], None))
def test_each_lane_is_the_run_of_its_labels(kind):
    axes = {"seed": [4, 0, 9], "batch_size": [1, 8], "l0": [1, 30]}
    study = oe.sweep(train, axes, static=["batch_size"], chunk_size=4, mesh=make_mesh(kind))
    alone = jax.jit(train, static_argnames="batch_size")
    for values in itertools.product(*axes.values()):
        labels = dict(zip(axes, values, strict=True))
        assert_trees_close(study.sel(**labels).result, alone(**labels), 1e-4, 1e-6)
    assert repr(study).startswith(
        "Sweep(seed=[4, 0, 9], batch_size=[1, 8], l0=[1, 30])\nResult(lanes=(3, 2"
    )
    assert study.best("l0") == {"l0": 1}


def test_chunks_bound_the_lanes_share_their_work_and_are_compiled_once(caplog):
    seen = []

    def run(a, n, b):
        note = lambda a, b: seen.append((np.size(a), np.size(b))) or np.add(a, b, dtype="f")
        return jax.pure_callback(note, jnp.zeros(()), a, b, vmap_method="expand_dims")

    counted = Counted(run)
    with jax.log_compiles():
        oe.sweep(lambda a, n, b: counted(a, n, b), AXES, static=["n"], chunk_size=6)
    assert seen == [(5, 1)] * 6 and counted.traces == 2
    assert caplog.text.count("Finished XLA compilation of jit(execute)") == 2


def test_the_block_needs_the_fewest_chunks():
    rng = np.random.default_rng(0)
    for _ in range(50):
        sizes, most = rng.integers(1, 14, 3).tolist(), int(rng.integers(1, 200))
        count = lambda shape, sizes=sizes: np.prod(np.ceil(np.divide(sizes, shape)))
        every = itertools.product(*(range(1, n + 1) for n in sizes))
        shape = block_shape(sizes, most, 1)
        assert math.prod(shape) <= most
        assert count(shape) == min(count(x) for x in every if math.prod(x) <= most)


def test_working_memory_is_one_chunks():
    def memory(count):
        run = lambda a: jnp.sort(jnp.sin(a * jnp.arange(1e4)))[:100]
        call = lambda a: oe.sweep(run, {"a": a}, chunk_size=8).result
        return (
            jax.jit(call)
            .lower(jnp.ones(count))
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert memory(8000) < 1.1 * memory(80)


KEYS = jax.random.split(jax.random.key(0), 3)


@pytest.mark.parametrize("static", [[], ["x"]])
@pytest.mark.parametrize(
    ("values", "labels"),
    [
        (np.float32([0.5, 2, 3]), [0.5, 2, 3]),
        (jnp.array([5, 3, 4]), [5, 3, 4]),
        (pd.Series([0.1, 7, 2], index=[2, 1, 0]), [0.1, 7, 2]),
        ((True, False), [True, False]),
        (np.eye(3), [0, 1, 2]),
        ([np.ones(2), jnp.zeros(2)], [0, 1]),
        (KEYS, [0, 1, 2]),
        (list(KEYS), [0, 1, 2]),
        ([oe.Affine(1, 2), oe.Affine(3, 4)], [0, 1]),
        (oe.Affine.grid([1, 2], 5), [0, 1]),
        ({"w": np.eye(2), "b": np.arange(2.0)}, [0, 1]),
    ],
)
def test_what_an_axis_may_hold(values, labels, static):
    study = oe.sweep(lambda x: x, {"x": values}, static=static, chunk_size=2)
    study = pickle.loads(pickle.dumps(study))
    assert study.axes["x"].tolist() == labels
    data = lambda x: jax.random.key_data(x) if str(jnp.result_type(x))[:3] == "key" else x
    values = values.to_numpy() if isinstance(values, pd.Series) else values
    for i, label in enumerate(labels):
        listed = isinstance(values, list | tuple)
        given = values[i] if listed else jax.tree.map(lambda x, i=i: x[i], values)
        assert_trees_close(*jax.tree.map(data, (study.sel(x=label).result, given)))


def test_a_static_axis_may_hold_texts_and_functions():
    axes = {"name": ["sin", "cos"], "then": [abs, jnp.negative]}
    study = oe.sweep(lambda name, then: then(getattr(jnp, name)(0.0)), axes, static=axes)
    assert study.best() == {"name": "cos", "then": 1}
    assert jax.jit(lambda x: x)(study).sel(name="cos", then=0).result == 1


def test_sel_picks_by_value():
    study = oe.sweep(formula, AXES | {"a": np.geomspace(1e-5, 1e5, 11) * 0.3})
    picked = study.sel(a=0.003, b=2)
    assert list(picked.axes) == ["n"]
    np.testing.assert_allclose(picked.result["x"], 20 + 0.009 ** np.array([3, 2]))
    for labels in (
        {"a": 0.0031},
        {"b": 1.5},
        {"b": "1"},
        {"b": [0, 1]},
        {"b": -1},
        {"b": None},
    ):
        with pytest.raises(ValueError, match="not a value of that axis"):
            study.sel(**labels)
    with pytest.raises(ValueError, match=r"\['a', 'n', 'b'\]"):
        study.sel(c=1)


def test_best_takes_the_median_and_one_marked_lane_rules_a_cell_out():
    scores = jnp.array([[0, 9, 9], [1, 2, 99], [3, 3, 3], [0, np.nan, np.nan]])
    study = oe.sweep(lambda i, seed: scores[i, seed], {"i": range(4), "seed": range(3)})
    assert study.best("i") == {"i": 1} and study.best("seed", "i") == {"seed": 0, "i": 0}
    assert study.best("i", score=lambda x: -x) == {"i": 0}
    assert study.best("i", failed=lambda x: x > 50) == {"i": 2}
    assert study.best("i", failed=[False, True, True, False]) == {"i": 0}
    with pytest.raises(ValueError, match="No cell"):
        study.best("i", failed=lambda x: x >= 0)
    with pytest.raises(ValueError, match="`score` must be"):
        study.best("i", score="num_steps")


@pytest.fixture(scope="module")
def audited():
    def run(l0, start):
        ell = oe.Constant(l0)
        fun = lambda x: x**2 / 2 + 0 * jnp.log(x + 5)
        result = oe.minimize(fun, start, oe.ell_gd(ell), max_steps=99, tol=1e-3)
        return result, oe.theory.audit(ell, result), {"end/x": result.params}

    return oe.sweep(run, {"l0": [0.1, 0.9, 2], "start": [1, 2]})


def test_a_result_is_found_beside_its_audit(audited):
    assert audited.best("l0") == {"l0": 0.9}
    assert audited.best("l0", failed=lambda x: ~x[1].holds) == {"l0": 2}


def test_a_data_set_has_the_users_labels_and_every_output(audited, tmp_path):
    data = audited.to_xarray()
    assert data.l0.values.tolist() == [0.1, 0.9, 2]
    assert data.holds.all("start").values.tolist() == [False, False, True]
    assert data.end_x.sel(l0=0.1, start=1) == np.inf and abs(data.end_x[1:]).max() < 1e-3
    data.to_netcdf(tmp_path / "sweep.nc")
    xarray.testing.assert_equal(xarray.load_dataset(tmp_path / "sweep.nc"), data)

    both = oe.Sweep(dict.fromkeys("ab", audited.result[0]), audited.axes).to_xarray()
    assert both.b_trace_value.dims == ("l0", "start", "b_step") and "a_status" in both
    assert list(oe.sweep(formula, AXES).to_xarray().row.dims) == [*AXES, "row_dim_0"]


def test_one_bar_counts_all_chunks(capsys):
    oe.sweep(formula, AXES, static=["n"], chunk_size=5, progress=True)
    bar = capsys.readouterr().err
    assert "6/6" in bar and bar.count("\n") == 1


def test_bad_input_is_named():
    call = lambda run=lambda a: a, a=(1, 2), **options: oe.sweep(run, {"a": a}, **options)
    growing = lambda a: oe.minimize(abs, 1.0, optax.sgd(1), max_steps=a, tol=0)
    for wrong, said in [
        (lambda: oe.sweep(abs, [1, 2]), "`axes` must map"),
        (lambda: call(None), "`run` must be"),
        (lambda: call(a=1.0), "a single value"),
        (lambda: call(a=[]), "one or more values"),
        (lambda: call(a={1, 2}), "must be a list"),
        (lambda: call(a=[1, 1.0]), "a value twice"),
        (lambda: call(a=[1, np.nan]), "NaN"),
        (lambda: call(a=[2**40]), "32 bits"),
        (lambda: call(a=[1e-50, 1]), "float32 can't hold"),
        (lambda: call(a=np.ma.masked_equal([1, 2], 2)), "masked"),
        (lambda: call(a=["x", "y"]), "`static`"),
        (lambda: call(a=[np.ones(2), np.ones(3)]), "don't stack.*`static`"),
        (lambda: call(lambda a: jnp.ones(a)), "`static`"),
        (lambda: call(static=["b"]), r"`static` names \['b'\]"),
        (lambda: call(growing, static=["a"]), "one sweep for each"),
        (lambda: call(chunk_size=0), "`chunk_size`"),
        (lambda: call(mesh=jax.devices()), "`mesh`"),
        (lambda: jax.jit(lambda: call(progress=True))(), "under `jit`"),
        (lambda: jax.grad(lambda x: call(lambda a: a * x, directory="x"))(1.0), "`grad`"),
        (lambda: oe.sweep(abs, {"a": range(10**12)}), "limit is 1e8"),
        (lambda: oe.sweep(abs, dict.fromkeys("abc", np.arange(500))), "limit is 1e8"),
    ]:
        with pytest.raises((TypeError, ValueError), match=said):
            wrong()
