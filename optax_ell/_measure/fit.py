"""Fits ℓ = l0 + l1·s^rho from above to measured curvature."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from optax_ell._ell.families import Power
from optax_ell._numerics.checks import check_norms, check_real, is_traced, nan_unless

_MAX_RHO = 4.0
# Gradient norms must span this factor before their slope on log axes means much.
_MIN_SPAN = 4.0
# A power must be this much tighter than a constant, on average, to be preferred.
_MIN_GAIN = 1.05
# The lowest curve is of no use if a run with it would take more steps than this.
_MAX_STEPS = 10_000
# A run is then taken to end at this share of the largest gradient norm: a float32 rounding.
_RUN_SHARE = 1e-7


def fit_ell(
    grad_norms: ArrayLike,
    hessian_norms: ArrayLike,
    *,
    margin: float = 1.5,
    rho: float | None = None,
) -> Power:
    """Fits a `Power` that lies above every measured pair (‖∇f‖, ‖∇²f‖).

    The exponent, from 0 to 4, is that of the lowest such curve on log axes, or the
    slope of the highest points if that is plain and steeper. l0 is at least the
    curvature at the smallest gradient, and the whole curve is multiplied by `margin`.
    The result holds only where curvature was measured.

    Where the Hessian vanishes at the minimum, the lowest curve may suit tiny gradients
    alone. If it would take over 10,000 steps to cross the points, the curve with the
    fewest steps to 1e-7 of the largest gradient norm is taken. In either case,
    multiplying the loss by k multiplies l0 by k, and l1 by k^(1 − rho).

    Masked or non-finite pairs are left out. If gradient norms span less than a factor
    of 4, they can't fix rho: the fit is a constant, with a warning outside `jit`.

    Args:
        grad_norms: Gradient norms, as from `measure_curvature`.
        hessian_norms: The Hessian's norm at the same points.
        margin: The safety factor, at least 1.
        rho: The exponent, if you know it.

    Raises:
        ValueError: If no pair shows any curvature. Under `jit`, l0 is NaN instead.

    >>> import numpy as np, optax_ell as oe
    >>> s = np.geomspace(0.01, 1000, 50)
    >>> ell = oe.fit_ell(s, 5 + 2 * s**1.5, margin=1)
    >>> print(f"{ell.l0:.1f} {ell.l1:.1f} {ell.rho:.1f}")
    5.0 2.0 1.5
    """
    check_fit_options(margin, rho)
    fill = lambda x: np.ma.filled(x.astype(float), np.nan) if np.ma.isMaskedArray(x) else x
    s = check_norms("grad_norms", fill(grad_norms))
    h = check_norms("hessian_norms", fill(hessian_norms))
    if s.shape != h.shape or not s.size:
        raise ValueError(
            "`grad_norms` and `hessian_norms` must hold one entry per point, for at "
            f"least one point; got shapes {s.shape} and {h.shape}."
        )
    fields, narrow = _fit(s.ravel(), h.ravel(), margin, rho)
    if is_traced(fields):
        return Power(*fields)
    if not np.isfinite(fields[0]):
        raise ValueError(
            "`hessian_norms` show no finite, non-zero curvature: f is linear or "
            "undefined at these points. Measure elsewhere, or use `ell_lbfgs`."
        )
    if narrow:
        warnings.warn(
            f"The gradient norms span less than a factor of {_MIN_SPAN:g}, too little "
            "to fix rho, so the fit is a constant. Measure farther from the optimum, "
            "or pass `rho`.",
            stacklevel=2,
        )
    return Power(*map(float, fields))


def check_fit_options(margin: Any, rho: Any) -> None:
    check_real("margin", margin, at_least=1, hint="It multiplies the tightest fit.")
    if rho is not None:
        check_real("rho", rho, at_least=0, hint="Leave it out to have it fitted.")


@jax.jit
def _fit(s: jax.Array, h: jax.Array, margin: Any, fixed_rho: Any) -> Any:
    """Searches ℓ = a·(1 + eᶻ·(s/s_max)^rho) over rho and z; the points then fix a."""
    dtype = jnp.result_type(s, h)
    info = np.finfo(dtype)
    valid = jnp.isfinite(s) & jnp.isfinite(h) & (h > 0) & (s >= 0)
    positive = valid & (s > 0)
    log_s = jnp.log(jnp.where(positive, s, 1))
    top = jnp.where(positive.any(), jnp.max(log_s, where=positive, initial=-np.inf), 0)
    x = jnp.where(positive, log_s - top, 0)
    y = jnp.where(valid, jnp.log(jnp.where(valid, h, 1)), -np.inf)
    span = -jnp.min(x)
    # Every stretch of the axis counts the same, however many points crowd there.
    shares = jnp.linspace(0, 1, 64, dtype=dtype)

    def judge(rho: jax.Array, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        log_a = jnp.max(y - jnp.where(positive, jax.nn.softplus(z + rho * x), 0))
        height = log_a + jnp.mean(jax.nn.softplus(z - rho * span * shares))
        in_range = jnp.abs(log_a + z - rho * top) < -0.9 * np.log(info.tiny)
        return jnp.where(in_range, height, np.inf), log_a

    def search_z(cost: Any, rho: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _grid_search(jax.vmap(cost), -8.0, rho * span + 8, dtype)

    def best_z(rho: jax.Array) -> tuple[jax.Array, jax.Array]:
        return search_z(lambda z: judge(rho, z)[0], rho)

    if fixed_rho is None:
        heights = lambda rhos: jax.lax.map(best_z, rhos)[1]
        rho, _ = _grid_search(heights, 0.0, _MAX_RHO, dtype)
        rho = jnp.clip(_final_slope(x, y, positive), rho, _MAX_RHO)
    else:
        rho = jnp.asarray(fixed_rho, dtype)
    z, height = best_z(rho)

    def log_steps(z: jax.Array, span: jax.Array) -> jax.Array:
        """A step shrinks the gradient by the share h/ℓ, so a run takes ∫ ℓ/h d(log s)."""
        (height, log_a), run = judge(rho, z), -span * shares
        ratios = log_a + jax.nn.softplus(z + rho * run) - jnp.interp(run, *ordered)
        steps = jax.nn.logsumexp(ratios, b=span / len(run))
        return jnp.where(jnp.isfinite(height), steps, np.inf)

    # An invalid point lies at x = 0, so it repeats the valid one there.
    known = jnp.where(positive, y, y[jnp.argmax(jnp.where(positive, x, -np.inf))])
    ordered = jax.lax.sort_key_val(x, known)
    short = jnp.minimum(span, -math.log(_RUN_SHARE))
    quick, _ = search_z(lambda z: log_steps(z, short), rho)
    z = jnp.where(log_steps(z, span) > math.log(_MAX_STEPS), quick, z)
    log_a = judge(rho, z)[1]
    # Nothing is known below the smallest gradient, so ℓ may not fall off there.
    leftmost = y[jnp.argmin(jnp.where(valid, s, np.inf))]
    floor = jnp.maximum(log_a, leftmost)
    excess = y + jnp.log(-jnp.expm1(jnp.minimum(floor - y, 0))) - rho * log_s
    needed = jnp.max(excess, where=positive, initial=-np.inf)
    power = floor, jnp.minimum(needed, log_a + z - rho * top), rho

    narrow = (span < math.log(_MIN_SPAN)) & (fixed_rho is None)
    no_gain = height > jnp.max(y) - math.log(_MIN_GAIN)
    flat = narrow | (no_gain & (fixed_rho is None)) | ~jnp.isfinite(height)
    constant: Any = jnp.max(y), -np.inf, 0
    log_l0, log_l1, rho = optax.tree.where(flat, constant, power)
    l0 = nan_unless(valid.any(), margin * jnp.exp(log_l0))
    return (l0, margin * jnp.exp(log_l1), rho), narrow


def _final_slope(x: jax.Array, y: jax.Array, valid: jax.Array) -> jax.Array:
    """The least slope that the upper half of the points allows, or 0 if they bend.

    The lowest curve trades some of this slope for a better fit at the bend, and would
    then fall below f's curvature just past the last point.
    """
    low = jnp.min(y, where=valid, initial=np.inf)
    upper = valid & (y > (low + jnp.max(y, where=valid, initial=-np.inf)) / 2)
    centre = lambda v: jnp.where(upper, v - jnp.mean(v, where=upper), 0)
    dx, dy = centre(x), centre(y)
    slope = jnp.sum(dx * dy) / jnp.sum(dx**2)
    doubt = 2 * jnp.max(jnp.abs(dy - slope * dx)) / jnp.ptp(dx)
    plain = (
        (doubt < slope / 10) & (jnp.sum(upper) >= 3) & (jnp.ptp(dx) > math.log(_MIN_SPAN))
    )
    return jnp.where(plain, slope - doubt, 0)


def _grid_search(function: Any, low: Any, high: Any, dtype: Any) -> Any:
    """The minimizer and minimum of a vectorized function, on three ever finer grids."""

    def refine(bounds: Any, _: None) -> Any:
        grid = jnp.linspace(bounds[0], bounds[1], 33, dtype=dtype)
        values = function(grid)
        i = jnp.argmin(values)
        bounds = grid[jnp.maximum(i - 1, 0)], grid[jnp.minimum(i + 1, 32)]
        return bounds, (grid[i], values[i])

    bounds = jnp.asarray(low, dtype), jnp.asarray(high, dtype)
    _, (points, values) = jax.lax.scan(refine, bounds, length=3)
    return points[-1], values[-1]
