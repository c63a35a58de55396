"""The ratio r that scales the stochastic step."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from optax_ell._ell import families
from optax_ell._numerics.checks import as_float, check_real, is_traced, nan_unless

_CELLS_PER_OCTAVE = 256


def ratio(ell: families.Ell, *, grad_bound: ArrayLike | None = None) -> jax.Array:
    """Computes r = sup ℓ(2s)/ℓ(s), the constant of the paper's Algorithm 2.

    For `Constant`, `Affine` and `Power` it is 2^rho, or 1 if l1 = 0. For `Exponential`
    it is infinite and for any other ℓ unknown, so there the supremum runs over
    s ≤ `grad_bound`, which is all that the proof uses. For another ℓ the result is
    an upper bound, from ℓ(2b)/ℓ(a) on each cell [a, b] of a fine grid, which reaches
    down to the least normal number.

    >>> import optax_ell as oe
    >>> print(oe.theory.ratio(oe.Power(1.0, 1.0, 2.0)))
    4.0
    """
    families.check_ell(ell)
    if grad_bound is not None:
        check_real("grad_bound", grad_bound, above=0)
    kind = families.formula(ell)
    if kind:
        _, l1, rho = families.coefficients(ell)
        flat = not is_traced(l1) and float(l1) == 0
        if flat or kind is not families.Exponential:
            return jnp.where(l1 > 0, 2 ** as_float(rho), 1)
    if grad_bound is None:
        why = "infinite for `Exponential`" if kind else "unknown here"
        raise ValueError(
            f"The ratio r = sup ℓ(2s)/ℓ(s) is {why}. Pass `grad_bound`, a bound on "
            "the gradient norm, or give `ell_sgd` a `ratio` of your own."
        )

    bound = as_float(grad_bound)
    if kind is families.Exponential:
        # r = 1 + (1 − l0/ℓ(s))·(4eˢ − 1), and both factors increase with s.
        l0, l1 = (jnp.asarray(x, bound.dtype) for x in families.coefficients(ell)[:2])
        log_odds = jnp.log(l1) - jnp.log(l0) + 2 * jnp.log(bound) + bound
        return 1 + jnp.exp(jax.nn.log_sigmoid(log_odds) + bound) * (4 - jnp.exp(-bound))
    info = np.finfo(bound.dtype)
    steps = np.geomspace(0.5, 1, _CELLS_PER_OCTAVE + 1, dtype=bound.dtype)
    on_octave = lambda top: families.evaluate(ell, jnp.maximum(top * steps, info.tiny))

    def descend(carry: Any, _: None) -> Any:
        """One octave at a time, so that a sweep takes little memory."""
        top, above, worst = carry
        values = on_octave(top)
        ratios = nan_unless(values[:-1] > 0, above[1:] / values[:-1])
        return (top / 2, values, jnp.maximum(worst, ratios.max())), None

    above = on_octave(2 * bound)
    least = nan_unless(families.evaluate(ell, 0 * bound) > 0, jnp.ones_like(above[0]))
    carry, octaves = (bound, above, least), info.maxexp - info.minexp
    return jax.lax.scan(jax.checkpoint(descend), carry, length=octaves)[0][2]
