"""How many steps suffice. docs/theory.md derives each count."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_ell._ell.families import Ell, Exponential, check_ell, coefficients, formula
from optax_ell._ell.family import sweep_shape
from optax_ell._ell.ratio import ratio
from optax_ell._ell.step import Options, check_options
from optax_ell._numerics.checks import check_flag, check_real, is_traced
from optax_ell.theory._logs import ceil_exp, cells, log_ell
from optax_ell.theory._taken import is_exact, log_overshot_decrease, log_step_and_decrease

# The deterministic counts hold even when rounded down, so an exact 8 need not become 9.
_SPARE = 1e-6
_UNTRACED = "A budget is a Python int, so pass `{}` outside `jit` and `vmap`."
_LOOP = "For several, use a Python loop, as in `[budget(ell, ...) for ell in ells]`."


class StochasticBudget(NamedTuple):
    """What `stochastic_budget` returns: Python integers of any size.

    Attributes:
        steps: The number of steps T.
        batch_size: The samples per step B.
        total_samples: T·B.

    >>> import optax_ell as oe
    >>> oe.theory.stochastic_budget(
    ...     oe.Constant(1.0), gap=1.0, tol=1.0, sigma=0.0, failure_probability=0.1
    ... )
    StochasticBudget(steps=12, batch_size=1, total_samples=12)
    """

    steps: int
    batch_size: int
    total_samples: int


def steps_nonconvex(
    ell: Ell,
    *,
    gap: float,
    tol: float,
    grad_bound: float | None = None,
    convex: bool = False,
    num_nodes: int | None = None,
    integral_free: bool = False,
) -> int:
    """Counts the steps within which `ell_gd` meets a point with ‖∇f‖ ≤ `tol`.

        T = ⌈gap / inf D(s)⌉ over tol ≤ s ≤ grad_bound

    Where the quadrature misses γ, D gives way to what the step taken is sure of.

    Args:
        ell: A valid ℓ for f.
        gap: An upper bound on f(x₀) − inf f.
        tol: The gradient norm to reach.
        grad_bound: A bound on ‖∇f‖ along the run, between the iterates too. It is needed
            if ℓ grows faster than s² or is not built in, and with `num_nodes` or
            `integral_free`. For a convex f, ‖∇f(x₀)‖ is one.
        convex: Whether f is convex. A step that overshoots γ then does no harm.
        num_nodes, integral_free: As the run passes them to `ell_gd`.

    Raises:
        ValueError: If ℓ bends so sharply below `grad_bound` that a step may raise f.

    >>> import optax_ell as oe
    >>> oe.theory.steps_nonconvex(oe.Constant(1.0), gap=1.0, tol=0.5)
    8
    """
    _check_concrete(ell)
    gap, tol = _number("gap", gap, at_least=0), _number("tol", tol, above=0)
    options, convex = check_options(num_nodes, integral_free), check_flag("convex", convex)
    bound = _gradient_range(ell, tol, grad_bound, options)
    if gap == 0 or bound is None:
        return 0
    low, high = _cover(ell, tol, bound, options)
    _, decrease = log_step_and_decrease(ell, high, options)
    worst = np.min(2 * low + decrease)
    if not convex and worst > -np.inf:
        worst = min(worst, log_overshot_decrease(ell, low, high, options))
    return ceil_exp(math.log(gap) - worst, spare=_SPARE)


def steps_convex(
    ell: Ell,
    *,
    gap: float,
    distance: float,
    initial_grad_norm: float,
    value_tol: float,
    num_nodes: int | None = None,
    integral_free: bool = False,
) -> int:
    """Counts the steps after which `ell_gd` has f − f* ≤ ε on a convex f.

    With R = `distance` and s up to `initial_grad_norm`, it is the smaller of

        R² / (2 inf γ(s)·max(ε, D(s)))                          (Section 7)
        min over M of gap / inf_{s ≥ M} D(s) + R² / (2εγ(M))    (Section 8)

    Where the quadrature falls short of γ, both γ and D are scaled down to match.

    Args:
        ell: A valid ℓ for f, however fast it grows.
        gap: An upper bound on f(x₀) − f*.
        distance: An upper bound on ‖x₀ − x*‖.
        initial_grad_norm: An upper bound on ‖∇f(x₀)‖.
        value_tol: The accuracy ε.
        num_nodes, integral_free: As the run passes them to `ell_gd`.

    >>> import optax_ell as oe
    >>> oe.theory.steps_convex(
    ...     oe.Constant(1.0), gap=2.0, distance=2.0, initial_grad_norm=2.0, value_tol=0.01
    ... )
    200
    """
    _check_concrete(ell)
    gap = _number("gap", gap, at_least=0)
    distance = _number("distance", distance, at_least=0)
    norm = _number("initial_grad_norm", initial_grad_norm, at_least=0)
    value_tol = _number("value_tol", value_tol, above=0)
    options = check_options(num_nodes, integral_free)
    if min(gap, norm * distance) <= value_tol:
        return 0

    # From here on, every quantity is a logarithm. While f − f* > ε, s exceeds ε/R.
    gap, distance, norm, value_tol = map(math.log, (gap, distance, norm, value_tol))
    low, high = cells(value_tol - distance, norm)
    step, decrease = log_step_and_decrease(ell, high, options)
    decrease = 2 * low + decrease
    room = 2 * distance - math.log(2)

    possible = decrease <= gap  # No step can lower f by more than the gap.
    progress = (step + np.maximum(value_tol, decrease))[possible]
    first = room - progress.min(initial=room)
    worst_above = np.minimum.accumulate(np.append(decrease[1:], np.inf)[::-1])[::-1]
    second = np.logaddexp(gap - worst_above, room - value_tol - step).min()
    return ceil_exp(min(first, second), spare=_SPARE)


def stochastic_budget(
    ell: Ell,
    *,
    gap: float,
    tol: float,
    sigma: float,
    failure_probability: float,
    grad_bound: float | None = None,
    num_nodes: int | None = None,
    integral_free: bool = False,
) -> StochasticBudget:
    """Finds steps and a batch size with which `ell_sgd` meets ‖∇f‖ ≤ `tol`.

    With probability 1 − δ, one of the first T iterates does (Theorem 9.2):

        T = ⌈80·r·gap / (7 inf s²γ(5s/4))⌉ over tol ≤ s ≤ grad_bound
        B = ⌈32 (1 + √(3 ln(T/δ)))² σ² / tol²⌉

    Args:
        ell: A valid ℓ for f.
        gap: An upper bound on f(x₀) − inf f.
        tol: The gradient norm to reach.
        sigma: The noise level σ of one sample: E exp(‖∇f(x; ξ) − ∇f(x)‖²/σ²) ≤ e.
        failure_probability: δ, between 0 and 1.
        grad_bound: A bound on ‖∇f‖ at every iterate, needed as in `steps_nonconvex`.
            Noise can raise the norm, even if f is convex. Pass `ell_sgd` the same bound.
        num_nodes, integral_free: As the run passes them to `ell_sgd`.

    >>> import optax_ell as oe
    >>> oe.theory.stochastic_budget(
    ...     oe.Affine(1.0, 1.0), gap=1.0, tol=0.5, sigma=0.1, failure_probability=0.05
    ... )
    StochasticBudget(steps=176, batch_size=46, total_samples=8096)
    """
    _check_concrete(ell)
    gap, tol = _number("gap", gap, at_least=0), _number("tol", tol, above=0)
    sigma = _number("sigma", sigma, at_least=0)
    delta = _number("failure_probability", failure_probability, above=0)
    if delta >= 1:
        raise ValueError(f"`failure_probability` must be below 1, got {delta}.")
    options = check_options(num_nodes, integral_free)
    bound = _gradient_range(ell, tol, grad_bound, options)
    if gap == 0 or bound is None:
        return StochasticBudget(0, 1, 0)

    low, high = _cover(ell, tol, bound, options)
    step, _ = log_step_and_decrease(ell, high + math.log(5 / 4), options)
    worst = np.min(2 * low + step)
    steps = ceil_exp(math.log(80 / 7) + _log_ratio(ell, bound) + math.log(gap) - worst)
    batch_size = 1
    if sigma > 0:
        tail = 1 + math.sqrt(3 * (math.log(steps) - math.log(delta)))
        noise = math.log(sigma) - math.log(tol)
        batch_size = ceil_exp(math.log(32 * tail**2) + 2 * noise)
    return StochasticBudget(steps, batch_size, steps * batch_size)


def _check_concrete(ell: Ell) -> None:
    check_ell(ell, scalar=False)
    if is_traced(ell):
        raise TypeError(f"{_UNTRACED.format('ell')} {_LOOP}")
    if sweep_shape(ell):
        raise ValueError(f"`ell` has array parameters where one ℓ is needed. {_LOOP}")


def _number(name: str, value: Any, **bounds: Any) -> float:
    if is_traced(value):
        raise TypeError(f"{_UNTRACED.format(name)} {_LOOP}")
    check_real(name, value, if_array=_LOOP, **bounds)
    return float(value)


def _gradient_range(
    ell: Ell, tol: float, grad_bound: float | None, options: Options
) -> float | None:
    """The largest gradient norm to consider, or None if `tol` is met from the start."""
    if grad_bound is not None:
        bound = _number("grad_bound", grad_bound, at_least=0)
        return bound if bound > tol else None
    if options != Options():
        raise ValueError(
            "With `num_nodes` or `integral_free`, pass `grad_bound`, a bound on the "
            "gradient norm along the run."
        )
    if formula(ell):
        _, l1, rho = coefficients(ell)
        if l1 == 0 or (rho <= 2 and formula(ell) is not Exponential):
            return tol  # The decrease grows with s, so `tol` is the worst case.
    raise ValueError(
        "Pass `grad_bound`, a bound on the gradient norm along the run. This ℓ may grow "
        "faster than s², and then a large gradient promises ever less decrease."
    )


def _cover(
    ell: Ell, tol: float, bound: float, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """Cells of log s, one of which holds the worst case from `tol` to `bound`."""
    if is_exact(ell, options):  # A built-in's decrease is log-concave, so an end is worst.
        return np.log([tol, bound]), np.log([tol, bound])
    return cells(math.log(tol), math.log(bound))


def _log_ratio(ell: Ell, bound: float) -> float:
    if formula(ell) is Exponential:  # Its r may be too large for a float.
        return np.diff(log_ell(ell, np.log([bound, 2 * bound]))).item()
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        r = float(ratio(ell, grad_bound=bound))
    if math.isnan(r):
        raise ValueError("`ell` must be positive and finite up to twice `grad_bound`.")
    return math.log(r)
