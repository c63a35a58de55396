import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import optax_ell as oe
from optax_ell import theory
from tests.functions import FUNCTIONS
from tests.helpers import exact_ell, exact_step


@pytest.mark.parametrize("dimension", [1, 6])
@pytest.mark.parametrize("f", FUNCTIONS.values(), ids=FUNCTIONS)
@pytest.mark.slow
def test_runs_keep_every_promise(x64, f, dimension):
    starts = f.draw(5, dimension)
    run = lambda x: oe.minimize(f, x, oe.ell_gd(f.ell), max_steps=30_000, tol=1e-3)
    result = jax.vmap(run)(starts)
    assert result.success.all()  # So no step left the domain.
    gaps = np.asarray(result.trace.value) - float(f(np.full(dimension, f.solution)))
    norms = np.asarray(result.trace.grad_norm)
    assert np.diff(gaps).max() <= 1e-13
    assert not f.convex or np.diff(norms).max() <= 0

    for x, gap, norm in zip(starts, gaps, norms, strict=True):
        bound = f.slope_bound and f.slope_bound * dimension**0.5
        bound = norm[0] if f.convex else bound
        for tol in (norm[0] / 2, 0.01):
            budget = theory.steps_nonconvex(f.ell, gap=gap[0], tol=tol, grad_bound=bound)
            assert np.argmax(norm <= tol) <= budget
        for value_tol in (gap[0] / 2, 0.01) if f.convex else ():
            budget = theory.steps_convex(
                f.ell,
                gap=gap[0],
                distance=np.linalg.norm(x - f.solution),
                initial_grad_norm=norm[0],
                value_tol=value_tol,
            )
            assert np.sum(gap > value_tol) <= budget


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ell", "tol", "bound"),
    [
        (oe.Affine(1, 5), 0.1, 50),
        (oe.Power(800, 2, 2), 1e-3, 1e7),
        (oe.Power(1, 1, 3), 0.1, 1e6),
        (oe.Exponential(1, 1), 1e-3, 3),
        (oe.Exponential(1, 1), 0.1, 30),
    ],
    ids=repr,
)
def test_nonconvex_counts_match_mpmath_and_beat_the_paper(ell, tol, bound):
    exact, grid = exact_ell(ell), np.geomspace(tol, bound, 15).tolist()
    tight = 1e4 / min(s**2 * exact_step(exact, s, lambda v: 1 - v) for s in grid)
    paper = 4e4 * max(exact(2 * s) / s**2 for s in grid)
    count = lambda ell: theory.steps_nonconvex(ell, gap=1e4, tol=tol, grad_bound=bound)
    assert tight <= count(ell) <= min(1.001 * tight, paper / 2 + 1)
    assert tight <= count(lambda s: ell(s)) <= min(1.1 * tight, paper)


def test_a_jump_between_grid_points_is_not_missed():
    # Past the jump D(s) = s²/2e6, which is lowest at the jump itself.
    for jump in np.random.default_rng(0).uniform(1, 9, 5):
        ell = lambda s, jump=jump: jnp.where(s < jump, 1.0, 1e6)
        count = theory.steps_nonconvex(ell, gap=1, tol=0.5, grad_bound=100, convex=True)
        assert 2e6 / jump**2 <= count <= 2.1e6 / jump**2


def test_astronomical_counts_are_exact_python_integers():
    count = theory.steps_nonconvex(oe.Constant(3), gap=10**100, tol=1e-200)
    assert type(count) is int
    assert count / (6 * 10**500) == pytest.approx(1, rel=1e-9)
    ell = oe.Exponential(1, 1)
    exact = 1 / (1000**2 * exact_step(exact_ell(ell), 1000, lambda v: 1 - v))
    assert 1 <= theory.steps_nonconvex(ell, gap=1, tol=1, grad_bound=1000) / exact < 1.01
    budget = theory.stochastic_budget(
        ell, gap=1, tol=1e-200, sigma=1, failure_probability=0.1, grad_bound=1000
    )
    assert budget.total_samples == budget.steps * budget.batch_size > 10**1200


def test_counts_do_not_depend_on_the_precision_setting():
    count = lambda: theory.steps_nonconvex(
        lambda s: 1 + s**3, gap=1, tol=1, grad_bound=1e30
    )
    with jax.enable_x64(True):
        double = count()
    assert count() == double > 1e30
    assert not jax.config.jax_enable_x64


def rate(count, epsilon):
    """The exponent p in count ∝ ε^(−p)."""
    return math.log10(count(epsilon / 100) / count(epsilon)) / 2


@pytest.mark.parametrize("rho", [0, 0.5, 1, 1.5, 2, 3])
def test_nonconvex_rates_follow_table_1(rho):
    def count(l0):
        options = {"gap": 1e9, "grad_bound": 10 if rho > 2 else None}
        return lambda e: theory.steps_nonconvex(oe.Power(l0, 1, rho), tol=e**0.5, **options)

    assert rate(count(1), 1e-20) == pytest.approx(1, abs=0.01)
    assert rate(count(1e-30), 1e-4) == pytest.approx(max(1 - rho / 2, 0), abs=0.01)


@pytest.mark.parametrize(
    ("rho", "distance", "expected"),
    [
        (0.5, 1, 2 / 3),
        (1, 1, 0),
        (1.5, 1, 0),
        (0.5, 1e15, 3 / 4),
        (1, 1e15, 1 / 2),
        (3, 1, 0),
    ],
)
def test_convex_rates_follow_table_2(rho, distance, expected):
    def count(l0):
        options = {"gap": 1e3, "distance": distance, "initial_grad_norm": 1e3}
        return lambda e: theory.steps_convex(oe.Power(l0, 1, rho), value_tol=e, **options)

    assert rate(count(1e-99), 1e-12) == pytest.approx(expected, abs=0.01)
    assert count(7)(1e-60) / (7 * distance**2 / 2e-60) == pytest.approx(
        1, abs=0.01
    )  # ℓ(0)R²/2ε


def test_convex_counts_beat_both_of_the_papers_analyses():
    rng = np.random.default_rng(0)
    for _ in range(40):
        l0, l1, gap, distance, norm = 10 ** rng.uniform(-1, 3, 5)
        rho, value_tol = rng.uniform(0, 4), 10 ** rng.uniform(-6, -2)
        ell = lambda s, l0=l0, l1=l1, rho=rho: l0 + l1 * s**rho
        count = theory.steps_convex(
            oe.Power(l0, l1, rho),
            gap=gap,
            distance=distance,
            initial_grad_norm=norm,
            value_tol=value_tol,
        )
        m = np.geomspace(1e-9, norm, 300)
        wait = 4 * gap * np.maximum(ell(2 * m) / m**2, ell(2 * norm) / norm**2) * (m < norm)
        assert count <= np.min(wait + ell(2 * m) * distance**2 / 2 / value_tol) * 1.01 + 1
        if rho < 2 and count > 1:  # Theorem 7.2, corrected, must not apply much sooner.
            steps, f = count / 1.01 - 1, np.geomspace(value_tol, gap, 300)
            progress = f / ell(4 * np.sqrt(2 * steps) * f / distance)
            assert progress.min() <= distance**2 / 2 / steps


def test_no_steps_are_needed_where_the_start_will_do():
    ell = oe.Affine(1, 1)
    assert theory.steps_nonconvex(ell, gap=0, tol=1) == 0
    assert theory.steps_nonconvex(ell, gap=9, tol=1, grad_bound=1) == 0
    assert (
        theory.steps_convex(ell, gap=1, distance=9, initial_grad_norm=9, value_tol=1) == 0
    )


@pytest.mark.parametrize(
    ("ell", "bound"), [(oe.Affine(2, 3), 9), (oe.Exponential(2, 3), 4)]
)
def test_the_stochastic_budget_matches_mpmath_and_beats_the_paper(ell, bound):
    exact = exact_ell(ell)
    r = 2 if isinstance(ell, oe.Affine) else exact(2 * bound) / exact(bound)
    tight = 80e3 * r / 7 / min(s**2 * exact_step(exact, 1.25 * s) for s in (0.1, bound))
    paper = 20e3 * r * max(exact(3 * s) / s**2 for s in (0.1, bound))
    steps, batch_size, _ = theory.stochastic_budget(
        ell, gap=1e3, tol=0.1, sigma=2, failure_probability=0.01, grad_bound=bound
    )
    assert tight <= steps <= min(1.001 * tight, paper)
    assert batch_size == mpmath.ceil(
        12800 * (1 + mpmath.sqrt(3 * mpmath.log(100 * steps))) ** 2
    )


@pytest.mark.slow
def test_the_stochastic_promise_over_many_seeds():
    f, start, tol, sigma = FUNCTIONS["exponential"], jnp.array([0.5, -2.0]), 0.3, 0.5
    gap = f(start) - f(np.full(2, f.solution))
    budget = theory.stochastic_budget(
        f.ell, gap=gap, tol=tol, sigma=sigma, failure_probability=0.05
    )
    # Noise of norm exactly σ has E exp(‖noise‖²/σ²) = e.
    noise = sigma * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
    true_norm = lambda it: jnp.linalg.norm(jax.grad(f)(it.params))
    run = lambda key: oe.minimize_stochastic(
        lambda x, rows: f(x) + rows.mean(0) @ x,
        start,
        oe.ell_sgd(f.ell),
        noise,
        key=key,
        batch_size=budget.batch_size,
        max_steps=150,
        record=lambda it: (true_norm(it), f(it.params)),
    )
    norms, values = jax.vmap(run)(jax.random.split(jax.random.key(0), 40)).trace.records
    assert budget.steps > 150
    assert np.all(norms.min(axis=1) <= tol)
    # The inequality that the budget sums, on every step before the promise is met.
    promised = 7 / 160 * norms**2 * oe.step_size(f.ell, 1.25 * norms)
    assert np.all((-np.diff(values) >= promised[:, :-1]) | (norms[:, :-1] <= tol))


NONCONVEX = theory.steps_nonconvex, {"gap": 1, "tol": 0.1}
CONVEX = (
    theory.steps_convex,
    {"gap": 1, "distance": 1, "initial_grad_norm": 1, "value_tol": 0.1},
)
NOISY = theory.stochastic_budget, NONCONVEX[1] | {"sigma": 1, "failure_probability": 0.1}


@pytest.mark.parametrize(
    ("call", "change", "error", "names"),
    [
        (NONCONVEX, {"ell": oe.Power(1, 1, 2.1)}, ValueError, "`grad_bound`"),
        (NONCONVEX, {"ell": oe.Exponential(1, 1)}, ValueError, "`grad_bound`"),
        (NOISY, {"ell": lambda s: 1.0}, ValueError, "`grad_bound`"),
        (NONCONVEX, {"ell": jnp.exp, "grad_bound": 1e3}, ValueError, "overflows"),
        (NONCONVEX, {"ell": 1.0}, TypeError, "`ell`"),
        (CONVEX, {"ell": lambda s: 9 - s}, ValueError, "`ell`.*non-decreasing"),
        (NONCONVEX, {"gap": -1}, ValueError, "`gap`"),
        (NONCONVEX, {"gap": np.inf}, ValueError, "`gap`"),
        (NONCONVEX, {"tol": 0}, ValueError, "`tol`"),
        (NONCONVEX, {"grad_bound": np.nan}, ValueError, "`grad_bound`"),
        (CONVEX, {"distance": -1}, ValueError, "`distance`"),
        (CONVEX, {"initial_grad_norm": "1"}, TypeError, "`initial_grad_norm`"),
        (CONVEX, {"value_tol": 0}, ValueError, "`value_tol`"),
        (NOISY, {"sigma": -1}, ValueError, "`sigma`"),
        (NOISY, {"failure_probability": 1}, ValueError, "`failure_probability`"),
    ],
)
def test_bad_input_is_named(call, change, error, names):
    function, arguments = call
    with pytest.raises(error, match=names):
        function(**{"ell": oe.Affine(1, 1)} | arguments | change)


def test_a_budget_cannot_be_traced():
    with pytest.raises(TypeError, match=r"`gap` outside `jit`"):
        jax.jit(lambda gap: theory.steps_nonconvex(oe.Constant(1), gap=gap, tol=1))(1.0)


@pytest.mark.parametrize(
    ("call", "name"), [(NONCONVEX, "tol"), (CONVEX, "value_tol"), (NOISY, "tol")]
)
def test_a_sweep_of_budgets_is_sent_to_a_python_loop_which_works(call, name):
    function, arguments = call
    budget = lambda ell, tol: function(ell, **arguments | {name: tol})
    ell, values = oe.Affine(1, 1), jnp.array([0.01, 0.1])
    grid = oe.Affine.grid(values, values)
    for attempt in (
        lambda: budget(ell, values),
        lambda: jax.vmap(budget, (None, 0))(ell, values),
        lambda: budget(grid, 0.1),
        lambda: jax.vmap(budget, (0, None))(grid, 0.1),
    ):
        with pytest.raises((TypeError, ValueError), match="use a Python loop") as error:
            attempt()
        assert "jax.vmap" not in str(error.value)
    tight, loose = (budget(oe.Affine(values[1], values[0]), x) for x in values)
    assert tight > loose
