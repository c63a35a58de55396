"""The built-in families of ℓ, and the handling of any other callable."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeVar, final

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from optax_ell._numerics.checks import as_float, check_real, is_traced

Ell = Callable[[jax.Array], ArrayLike]

_HINTS = {
    "l0": "It bounds the curvature where the gradient vanishes; if unsure, go larger.",
    "l1": "ℓ may not decrease; use 0 for curvature that doesn't grow.",
    "rho": "ℓ may not decrease; use 0 for curvature that doesn't grow.",
}


class Family:
    """What the built-in families share: checked fields, printing and grids."""

    l0: chex.Numeric

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, list | tuple) and is_traced(value):
                value = jnp.asarray(value)
            bound: dict[str, Any] = {"above" if name == "l0" else "at_least": 0}
            check_real(name, value, scalar=False, hint=_HINTS[name], **bound)
            object.__setattr__(self, name, _strong_float(value))
        shapes = {name: np.shape(value) for name, value in vars(self).items()}
        try:
            np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise ValueError(
                f"ℓ's parameters have shapes that don't broadcast: {shapes}. "
                f"For all their combinations use `{type(self).__name__}.grid`."
            ) from None

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"

    @classmethod
    def grid(cls, *args: ArrayLike, **kwargs: ArrayLike) -> Self:
        """Forms every combination of the parameters, one axis per 1-D argument.

        The axes follow the order of the fields. Apply one `jax.vmap` per axis.

        >>> import optax_ell as oe
        >>> oe.Power.grid(800.0, l1=[1.0, 2.0, 4.0], rho=[1.0, 2.0]).l0.shape
        (3, 2)
        """
        names = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]
        given = dict(zip(names, args, strict=False)) | kwargs
        if set(given) != set(names) or len(args) + len(kwargs) != len(names):
            raise TypeError(f"`{cls.__name__}.grid` takes {', '.join(names)}, once each.")
        axes = [jnp.asarray(given[name], float) for name in names]
        for name, axis in zip(names, axes, strict=True):
            if axis.ndim > 1:
                raise ValueError(f"`{name}` must be a number or 1-D, got {axis.shape}.")
        shape = sum((axis.shape for axis in axes), ())
        mesh = jnp.meshgrid(*map(jnp.atleast_1d, axes), indexing="ij")
        return cls(*(field.reshape(shape) for field in mesh))


def _strong_float(value: Any) -> Any:
    """Gives numbers and arrays the same type under `jit`, so neither recompiles."""
    if isinstance(value, jax.Array):
        return value.astype(jnp.result_type(value, 1.0))
    return np.asarray(value, np.float64)[()]


F = TypeVar("F", bound=Family)


def _pytree(cls: type[F]) -> type[F]:
    names = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]

    def flatten(ell: F) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(n), getattr(ell, n)) for n in names], None

    def unflatten(_: None, leaves: Any) -> F:
        # JAX also rebuilds pytrees from axes and cotangents, which no check may reject.
        ell = object.__new__(cls)
        vars(ell).update(zip(names, leaves, strict=True))
        return ell

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def _aligned(s: ArrayLike, *fields: Any) -> list[jax.Array]:
    s = as_float(s)
    return jnp.broadcast_arrays(s, *(jnp.asarray(x, s.dtype) for x in fields))


@final
@_pytree
@dataclasses.dataclass(frozen=True, repr=False)
class Constant(Family):
    """ℓ(s) = l0, with l0 > 0: ordinary L-smoothness.

    >>> import optax_ell as oe
    >>> print(oe.Constant(4.0)(100.0))
    4.0
    """

    l0: chex.Numeric

    def __call__(self, s: ArrayLike) -> jax.Array:
        return _aligned(s, self.l0)[1]


@final
@_pytree
@dataclasses.dataclass(frozen=True, repr=False)
class Affine(Family):
    """ℓ(s) = l0 + l1·s, with l0 > 0 and l1 ≥ 0: exponential losses.

    >>> import optax_ell as oe
    >>> print(oe.Affine(1.0, 2.0)(3.0))
    7.0
    """

    l0: chex.Numeric
    l1: chex.Numeric

    def __call__(self, s: ArrayLike) -> jax.Array:
        s, l0, l1 = _aligned(s, self.l0, self.l1)
        return l0 + l1 * s


@final
@_pytree
@dataclasses.dataclass(frozen=True, repr=False)
class Power(Family):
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


@final
@_pytree
@dataclasses.dataclass(frozen=True, repr=False)
class Exponential(Family):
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


def coefficients(ell: Family) -> tuple[Any, Any, Any]:
    """(l0, l1, rho). For `Exponential`, rho is the power of s beside eˢ."""
    rho = {Constant: 0.0, Affine: 1.0, Exponential: 2.0}.get(type(ell))
    return ell.l0, getattr(ell, "l1", 0.0), getattr(ell, "rho", rho)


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
    if scalar and isinstance(ell, Family) and any(map(np.ndim, vars(ell).values())):
        shape = np.broadcast_shapes(*map(np.shape, vars(ell).values()))
        raise ValueError(
            f"`ell` has parameters of shape {shape} where one ℓ is needed. A sweep takes "
            f"one `jax.vmap` for each axis of the grid, so add {len(shape)} around the "
            "function that takes ℓ. For two axes, that is `jax.vmap(jax.vmap(run))(grid)`."
        )


def evaluate(ell: Ell, s: jax.Array) -> jax.Array:
    """ℓ at each entry of `s`, calling it on scalars only."""

    def one(s: jax.Array) -> jax.Array:
        try:
            value = jnp.asarray(ell(s), s.dtype)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "`ell` can't be traced. Write it with `jax.numpy`, and use `jnp.where` "
                "or `jnp.maximum` in place of Python's `if` and `max`."
            ) from error
        if value.size != 1:
            raise ValueError(
                f"`ell` must return a scalar for a scalar, got shape {value.shape}. "
                "Use `jax.vmap` to sweep over several ℓ."
            )
        return value.reshape(())

    return jnp.vectorize(one)(s)
