"""The built-in families of ℓ, and the handling of any other callable."""

from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from optax_ell._ell.family import Family, sweep_shape
from optax_ell._numerics.checks import as_float, check_range, check_real, is_traced

Ell = Callable[[jax.Array], ArrayLike]

_HINTS = {
    "l0": "It bounds the curvature where the gradient vanishes; if unsure, go larger.",
    "l1": "ℓ may not decrease; use 0 for curvature that doesn't grow.",
    "rho": "ℓ may not decrease; use 0 for curvature that doesn't grow.",
}


class _BuiltIn(Family):
    """A subclass that replaces `__call__` may use the same fields in its own way."""

    def _check_field(self, name: str, value: Any) -> None:
        if not (formula(self) and name in _HINTS):
            return super()._check_field(name, value)
        bound: dict[str, Any] = {"above" if name == "l0" else "at_least": 0}
        check_real(name, value, scalar=False, hint=_HINTS[name], **bound)
        if name == "l1" and not is_traced(value):  # `jit` would round these to a valid 0.
            lost = np.asarray(value, float) < np.finfo(np.float32).smallest_subnormal
            check_range(name, np.where(lost, value, 0), jnp.result_type(float))

    def _check_formula(self, lanes: tuple[int, ...]) -> None:
        if not formula(self):
            super()._check_formula(lanes)


def _aligned(s: ArrayLike, *fields: Any) -> list[jax.Array]:
    s = as_float(s)
    return jnp.broadcast_arrays(s, *(jnp.asarray(x, s.dtype) for x in fields))


class Constant(_BuiltIn):
    """ℓ(s) = l0, with l0 > 0: ordinary L-smoothness.

    >>> import optax_ell as oe
    >>> print(oe.Constant(4.0)(100.0))
    4.0
    """

    l0: chex.Numeric

    def __call__(self, s: ArrayLike) -> jax.Array:
        return _aligned(s, self.l0)[1]


class Affine(_BuiltIn):
    """ℓ(s) = l0 + l1·s, with l0 > 0 and l1 ≥ 0: exponential losses.

    This is (L₀, L₁)-smoothness. Its step is γ = ln(1 + l1·s/ℓ(s)) / (l1·s).

    >>> import optax_ell as oe
    >>> print(oe.Affine(1.0, 2.0)(3.0))
    7.0

    References:
        Zhang et al., Why Gradient Clipping Accelerates Training: A Theoretical
        Justification for Adaptivity, ICLR 2020. (The condition.)

        Vankov et al., Optimizing (L₀, L₁)-Smooth Functions by Gradient Methods,
        ICLR 2025. (The step.)
    """

    l0: chex.Numeric
    l1: chex.Numeric

    def __call__(self, s: ArrayLike) -> jax.Array:
        s, l0, l1 = _aligned(s, self.l0, self.l1)
        return l0 + l1 * s


class Power(_BuiltIn):
    """ℓ(s) = l0 + l1·s^rho, with l0 > 0, l1 ≥ 0 and rho ≥ 0: log barriers at rho = 2.

    >>> import optax_ell as oe
    >>> print(oe.Power(800.0, 2.0, 2.0)(10.0))
    1000.0
    """

    l0: chex.Numeric
    l1: chex.Numeric
    rho: chex.Numeric

    def __call__(self, s: ArrayLike) -> jax.Array:
        s, l0, l1, rho = _aligned(s, self.l0, self.l1, self.rho)
        return l0 + _times(l1, s**rho)


class Exponential(_BuiltIn):
    """ℓ(s) = l0 + l1·s²·eˢ, with l0 > 0 and l1 ≥ 0.

    >>> import optax_ell as oe
    >>> print(f"{oe.Exponential(1.0, 1.0)(1.0):.4f}")
    3.7183
    """

    l0: chex.Numeric
    l1: chex.Numeric

    def __call__(self, s: ArrayLike) -> jax.Array:
        s, l0, l1 = _aligned(s, self.l0, self.l1)
        return l0 + _times(l1, s * s * jnp.exp(s))


def _times(l1: jax.Array, growth: jax.Array) -> jax.Array:
    """l1·growth, where 0·∞ is 0."""
    return l1 * jnp.where((l1 == 0) & jnp.isinf(growth), 0, growth)


def formula(ell: Ell) -> type[Family] | None:
    """The built-in family whose `__call__` this ℓ has, and so whose shortcuts it takes."""
    built_in = Constant, Affine, Power, Exponential
    return next((x for x in built_in if type(ell).__call__ is x.__call__), None)


def coefficients(ell: Any) -> tuple[Any, Any, Any]:
    """(l0, l1, rho) of a built-in formula. For `Exponential`, s^rho stands beside eˢ."""
    kind = formula(ell)
    if kind is Constant:
        return ell.l0, 0.0, 0.0
    return ell.l0, ell.l1, ell.rho if kind is Power else 1.0 if kind is Affine else 2.0


def check_ell(ell: Any, *, scalar: bool = True) -> None:
    """Requires one ℓ or, with `scalar=False`, allows a family of array parameters."""
    if isinstance(ell, type):
        raise TypeError(
            f"`ell` is the class {ell.__name__}. Pass an instance, as in `Affine(1, 1)`."
        )
    if not callable(ell):
        raise TypeError(
            f"`ell` must be a function of the gradient norm, got {ell!r}. For a number "
            "L, pass `Constant(L)`; to clip at a norm c, `Affine(1, math.log(2) / c)`. "
            "Under `optax.inject_hyperparams`, which calls ℓ as "
            'a schedule, pass `static_args="ell"`.'
        )
    if scalar and (shape := sweep_shape(ell)):
        raise ValueError(
            f"`ell` has parameters of shape {shape} where one ℓ is needed. A sweep takes "
            f"one `jax.vmap` for each axis of the grid, so add {len(shape)} around the "
            "function that takes ℓ, as in `jax.vmap(jax.vmap(run))(grid)`, or use `sweep`. "
            "If you meant no sweep, give each number a field of its own."
        )


def evaluate(ell: Ell, s: jax.Array) -> jax.Array:
    """ℓ at each entry of `s`, calling it on scalars only. A family's arrays broadcast."""
    if sweep_shape(ell):
        fields, structure = jax.tree.flatten(ell)
        lane = lambda s, *fields: evaluate(jax.tree.unflatten(structure, fields), s)
        return jnp.vectorize(lane)(*_aligned(s, *fields))

    def one(s: jax.Array) -> jax.Array:
        try:
            value = ell(s)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "`ell` can't be traced. Write it with `jax.numpy`, and use `jnp.where` "
                "or `jnp.maximum` in place of Python's `if` and `max`."
            ) from error
        if value is None:
            raise TypeError("`ell` returns nothing. Write `return` before its value.")
        if (value := jnp.asarray(value, s.dtype)).size != 1:
            raise ValueError(
                f"`ell` must return a scalar for a scalar, got shape {value.shape}. "
                "Use `jax.vmap` to sweep over several ℓ."
            )
        return value.reshape(())

    return jnp.vectorize(one)(s)
