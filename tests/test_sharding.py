"""Four virtual CPU devices, and two processes on loopback."""

import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import optax_ell as oe
from tests.helpers import apply, assert_trees_close, loss, quick, start, stepper, train

ELL = oe.Power(3.3, 1.0, 1.0)
SPECS = {"w": P("x", "y"), "b": P()}
meshes = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])


def make_mesh(kind):
    return jax.make_mesh((2, 2), ("x", "y"), axis_types=(kind, kind))


def shard(tree, mesh, specs):
    return jax.device_put(tree, jax.tree.map(lambda s: NamedSharding(mesh, s), specs))


def assert_only_scalars_travel(compiled):
    text = compiled.as_text()
    assert not re.search("all-gather|all-to-all|collective-permute|reduce-scatter", text)
    reduced = re.findall(r"= (.*) all-reduce(?:-start)?\(", text)
    assert reduced
    assert not any(re.search(r"\[\d", shapes) for shapes in reduced)


@pytest.mark.slow
@meshes
@pytest.mark.parametrize(
    "optimizer",
    [
        oe.scale_by_ell_smoothness(ELL),
        oe.ell_sgd(jnp.cosh, ratio=2),
        oe.adaptive_ell_gd(),
        oe.ell_agd(ELL),
        oe.ell_lbfgs(memory_size=3),
        oe.ell_adam(weight_decay=0.1),
    ],
    ids=["scale_by", "sgd", "adaptive", "agd", "lbfgs", "adam"],
)
def test_sharded_parameters_stay_where_they_are(kind, optimizer):
    expected, mesh = train(optimizer, 1), make_mesh(kind)
    params = shard(start(), mesh, SPECS)
    with jax.set_mesh(mesh):
        state = optimizer.init(params)
        compiled = stepper(optimizer).lower(params, state).compile()
        after = compiled(params, state)
    assert_trees_close(after, expected, rtol=1e-4)
    assert after[0]["w"].sharding.is_equivalent_to(params["w"].sharding, 2)
    assert_only_scalars_travel(compiled)


@meshes
@pytest.mark.parametrize("optimizer", [oe.ell_gd(ELL), None], ids=["ell_gd", "default"])
@pytest.mark.slow
def test_minimize_with_sharded_parameters(kind, optimizer):
    def run(params):
        result = oe.minimize(loss, params, optimizer, max_steps=40)
        return result.params, result.value, result.status

    run = jax.jit(run)
    expected, mesh = run(start()), make_mesh(kind)
    params = shard(start(), mesh, SPECS)
    with jax.set_mesh(mesh):
        compiled = run.lower(params).compile()
        assert_trees_close(compiled(params), expected)
    assert_only_scalars_travel(compiled)


@pytest.mark.slow
@meshes
@pytest.mark.parametrize("options", [{}, {"microbatch_size": 3, "tol": 1e-3}])
def test_a_sharded_batch(kind, options):
    fun = lambda w, rows: jnp.mean(jnp.cosh(jnp.sum(rows * w[None], axis=1) - 1))
    run = lambda rows: oe.minimize_stochastic(
        fun,
        jnp.zeros(3),
        oe.ell_sgd(ELL),
        rows,
        key=jax.random.key(0),
        batch_size=8,
        max_steps=5,
        **options,
    )
    rows, mesh = np.random.default_rng(0).normal(size=(16, 3)), make_mesh(kind)
    expected = run(rows)
    with jax.set_mesh(mesh):
        assert_trees_close(run(shard(rows, mesh, P(("x", "y")))), expected, rtol=1e-4)


@pytest.mark.parametrize("size", [1.0, 1e30])
@pytest.mark.parametrize(
    ("specs", "check_vma"),
    [(SPECS, True), ({"w": P("x"), "b": P("y")}, True), ({"w": P("x", "y")}, False)],
)
def test_axis_name_counts_each_entry_once(specs, check_vma, size):
    mesh = make_mesh(AxisType.Auto)
    grads = {name: size * start()[name] for name in specs}
    whole = lambda g: apply(oe.ell_gd(ELL), g)
    split = jax.shard_map(
        lambda g: apply(oe.ell_gd(ELL, axis_name=("x", "y")), g),
        mesh=mesh,
        in_specs=(specs,),
        out_specs=specs,
        check_vma=check_vma,
    )
    with_slope = lambda f: jax.jit(lambda g: (f(g), jax.grad(lambda g: f(g)["w"].sum())(g)))
    assert_trees_close(
        with_slope(split)(grads), with_slope(whole)(grads), 1e-4, 1e-6 / size
    )


def test_without_axis_name_the_norm_is_per_shard():
    update = lambda g: apply(oe.ell_gd(ELL), g)
    split = jax.shard_map(
        update, mesh=make_mesh(AxisType.Auto), in_specs=P("x"), out_specs=P("x")
    )
    assert_trees_close(jax.jit(split)(start()["w"]), jax.vmap(update)(start()["w"]))


@pytest.mark.slow
def test_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    root = Path(__file__).parents[1]
    command = [sys.executable, "-m", "tests.worker", address]
    workers = [
        subprocess.Popen([*command, i, tmp_path], stdout=subprocess.PIPE, cwd=root)
        for i in "01"
    ]
    try:
        outputs = [worker.communicate(timeout=120)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0]
    fun, optimizer = lambda x: jnp.cosh(x).sum(), oe.ell_gd(oe.Affine(1, 1))
    alone = oe.minimize(fun, jnp.arange(8.0), optimizer, max_steps=5)
    values = [float(output.split()[-1]) for output in outputs]
    np.testing.assert_allclose(values, alone.value, rtol=1e-5)


@pytest.mark.xfail(
    jax.__version__ == "0.8.1",
    reason="Its `vmap` of a `where` between shared scalars drops the Explicit sharding.",
    strict=True,
)
@pytest.mark.parametrize("optimizer", [oe.ell_gd(ELL), None], ids=["ell_gd", "default"])
def test_a_sweep_whose_lanes_are_sharded_on_an_explicit_mesh(optimizer):
    starts, mesh = np.float32([-3, 0, 2, 9]), make_mesh(AxisType.Explicit)
    with jax.set_mesh(mesh):
        sweep = jax.jit(jax.vmap(lambda x: oe.minimize(loss, x, optimizer)))
        result = sweep(shard(starts, mesh, P("x")))
    assert np.all(result.success)
    np.testing.assert_allclose(result.params, 0.5, atol=1e-4)


ROWS, KEY, X0 = np.linspace(0, 2, 16, dtype="float32"), jax.random.key(0), np.zeros(3, "f")
GD = oe.ell_gd(ELL)


def bowl(w, rows=ROWS):
    return jnp.cosh(w[:, None] - rows[None]).mean(1).sum()


def by_hand(a):
    optimizer = optax.chain(oe.scale_by_ell_smoothness(oe.Affine(a, 1)), optax.adam(0.1))

    def step(carry, _):
        update, state = optimizer.update(jax.grad(bowl)(carry[0]), carry[1])
        return (carry[0] + update, state), None

    return jax.lax.scan(step, (X0 + a, optimizer.init(X0 + a)), length=9)[0]


def whole(start=X0, optimizer=GD, **options):
    options = {"tol": 1e-2, "max_steps": 40, "record": lambda it: it.value} | options
    result = oe.minimize(bowl, start, optimizer, **options)
    return result.params, result.status, result.trace.records


def batches(optimizer=GD, key=KEY):
    options = {"batch_size": 4, "microbatch_size": 3, "max_steps": 9, "shuffle": True}
    fun = lambda w, rows: (bowl(w, rows), 1.0)
    return oe.minimize_stochastic(
        fun, X0, optimizer, ROWS, key=key, tol=1e-3, has_aux=True, **options
    )


# What the lanes differ in. In most they share their start.
SPREAD = {
    "a scan by hand": by_hand,
    "start": lambda a: whole(X0 + a),
    "ℓ": lambda a: whole(optimizer=oe.ell_gd(oe.Power(a, 1, 1))),
    "args": lambda a: whole(args=(a * ROWS,)),
    "tol": lambda a: whole(tol=a / 10),
    "stop": lambda a: whole(stop=lambda it: it.grad_norm < a / 10),
    "bounds": lambda a: whole(bounds=(None, a / 5)),
    "key": lambda a: batches(key=jax.random.fold_in(KEY, a.astype(int))),
    "ℓ, on batches": lambda a: batches(oe.ell_sgd(oe.Affine(a, 1))),
    "the default run": lambda a: oe.minimize(bowl, X0, args=(a * ROWS,)).params,
    "grad": jax.grad(lambda a: whole(optimizer=oe.ell_gd(oe.Affine(a, 1)), tol=0)[2][2]),
    "implicit_diff": jax.grad(
        lambda a: oe.minimize(bowl, X0, args=(a * ROWS,), implicit_diff=True).params[0]
    ),
}


def on_devices(fun, out_specs):
    mesh = make_mesh(AxisType.Auto)
    return jax.jit(jax.shard_map(fun, mesh=mesh, in_specs=P("x"), out_specs=out_specs))


@pytest.mark.parametrize("name", quick(SPREAD, "a scan by hand", "args", "ℓ, on batches"))
def test_lanes_on_devices(name):
    sweep, lanes = jax.vmap(SPREAD[name]), jnp.arange(1.0, 5.0)
    found = on_devices(sweep, P("x"))(lanes)
    assert_trees_close(found, jax.jit(sweep)(lanes), rtol=1e-3, atol=1e-5)


def test_one_run_may_split_its_rows_over_devices_but_not_its_parameters():
    mean = lambda *args: jax.lax.pmean(bowl(*args), "x")
    fit = lambda rows: oe.minimize(mean, X0, GD, args=(rows,), max_steps=40, tol=1e-2)
    assert_trees_close(on_devices(fit, P())(ROWS).params, whole()[0])
    with pytest.raises(ValueError, match=r"`params` differs.*jax.jit"):
        on_devices(lambda w: oe.minimize(mean, w, GD, tol=0).params, P("x"))(ROWS)
