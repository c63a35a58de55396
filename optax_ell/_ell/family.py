"""The base class that makes an ℓ a pytree of its fields, and refuses any other state."""

import abc
import dataclasses
import functools
import inspect
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from optax_ell._numerics.checks import check_lanes, check_range, check_real, is_traced

_CONSTANTS = "Keep anything else in a class attribute with no annotation."


class _Checked(abc.ABCMeta):
    """Sees what `__init_subclass__` and `__post_init__` can't: all that runs after them."""

    def __setattr__(cls, name: str, value: Any) -> None:
        if name == "__dataclass_params__" and (value.repr or not value.frozen):
            raise TypeError(f"`{cls.__name__}` is a dataclass already. Drop its decorator.")
        super().__setattr__(name, value)

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        ell = super().__call__(*args, **kwargs)
        ell._check_formula(sweep_shape(ell))
        return ell

    @property
    def __signature__(cls) -> inspect.Signature:
        return inspect.signature(functools.partial(cls.__init__, None))  # type: ignore[misc]


@dataclass_transform(frozen_default=True)
class Family(metaclass=_Checked):
    """The base class of an ℓ with parameters, which `jit`, `vmap` and `grad` can take.

    Annotate the fields, and write a `__call__` on one scalar with `jax.numpy`. The subclass
    becomes a frozen dataclass and a pytree, so it needs no decorator. An instance is its
    fields and nothing else. Each is one float of any sign, or an array of them for a sweep.
    ℓ itself must be positive and non-decreasing.

    >>> import optax_ell as oe
    >>> class Shifted(oe.Family):
    ...     shift: float
    ...     scale: float = 1.0
    ...
    ...     def __call__(self, s):
    ...         return self.scale * (self.shift + s) ** 2
    >>> print(Shifted(1), f"{oe.step_size(Shifted(1), 1.0):.4f}")
    Shifted(shift=1.0, scale=1.0) 0.1667
    >>> Shifted.grid(shift=[1, 2, 4], scale=[0.5, 1]).shift.shape
    (3, 2)

    References:
        Li et al., Convex and Non-convex Optimization Under Generalized Smoothness,
        NeurIPS 2023. (The condition ‖∇²f‖ ≤ ℓ(‖∇f‖).)
    """

    if TYPE_CHECKING:

        def __call__(self, s: Any) -> Any: ...

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "__init__" in vars(cls):
            raise TypeError(
                f"`{cls.__name__}` has its own `__init__`. Annotate its fields instead, as "
                "in `scale: float = 1.0`, and build special cases in a classmethod."
            )
        dataclasses.dataclass(frozen=True, repr=False)(cls)
        _check_class(cls)

        def unflatten(_: None, leaves: Any) -> Family:
            # JAX also rebuilds pytrees from axes and cotangents, which no check may reject.
            ell = object.__new__(cls)
            vars(ell).update(zip(_names(cls), leaves, strict=True))
            return ell

        jax.tree_util.register_pytree_with_keys(cls, _flatten, unflatten)

    def __post_init__(self) -> None:
        for name in _names(self):
            value = getattr(self, name)
            if isinstance(value, list | tuple) and is_traced(value):
                value = jnp.asarray(value)
            self._check_field(name, value)
            object.__setattr__(self, name, _strong_float(value))

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={getattr(self, name)}" for name in _names(self))
        return f"{type(self).__name__}({fields})"

    @classmethod
    def grid(cls, *args: ArrayLike, **kwargs: ArrayLike) -> Self:
        """Forms every combination of the parameters, one axis per 1-D argument.

        The axes follow the order of the fields, and so must their keywords. Apply one
        `jax.vmap` per axis. A field that has a default may be left out.

        >>> import optax_ell as oe
        >>> oe.Power.grid(800.0, l1=[1.0, 2.0, 4.0], rho=[1.0, 2.0]).l0.shape
        (3, 2)
        """
        signature = inspect.signature(cls)
        try:
            given = signature.bind(*args, **kwargs).arguments
        except TypeError as error:
            names = ", ".join(signature.parameters) or "annotated fields, and has none"
            raise TypeError(f"`{cls.__name__}.grid` takes {names}: {error}.") from None
        has_axis = lambda x: isinstance(x, Sequence) or np.ndim(x)
        sizes = {name: len(x) for name, x in given.items() if has_axis(x)}
        check_lanes("grid", [*sizes.values()])
        if [x for x in kwargs if x in sizes] != [x for x in sizes if x in kwargs]:
            raise ValueError(
                f"The axes of `{cls.__name__}.grid` follow the fields, so give its lists "
                f"in the order {', '.join(sizes)}. `sweep` takes its axes in any order."
            )
        for name, values in given.items():
            if not is_traced(values):
                check_real(name, values, scalar=False, finite=False)
                check_range(name, values, jnp.result_type(float))
            if (axis := jnp.asarray(values, float)).ndim > 1:
                raise ValueError(f"`{name}` must be a number or 1-D, got {axis.shape}.")
            given[name] = axis.reshape([n if x == name else 1 for x, n in sizes.items()])
        ell = type.__call__(cls, **given)  # These arrays are known to be a sweep.
        ell._check_formula(())
        return jax.tree.map(lambda x: jnp.broadcast_to(x, [*sizes.values()]), ell)

    def _check_field(self, name: str, value: Any) -> None:
        check_real(name, value, scalar=False, finite=False, hint=_CONSTANTS)

    def _check_formula(self, lanes: tuple[int, ...]) -> None:
        name = type(self).__name__
        if not callable(self):
            raise TypeError(
                f"`{name}` has no `__call__`. Define `__call__(self, s)`, which returns ℓ "
                "at one gradient norm."
            )
        try:
            value = jax.eval_shape(lambda s: self(s), 1.0)
        except Exception:  # It may take only scalars. Any other fault shows later.
            return
        if value is None:
            raise TypeError(f"`{name}.__call__` returns nothing. Write `return` before ℓ.")
        if lanes and getattr(value, "shape", None) == ():
            raise ValueError(
                f"`{name}` reads an array as one vector, but an array in a field is a "
                f"sweep. Give each number a field of its own, or sweep with `{name}.grid`."
            )


def sweep_shape(ell: Any) -> tuple[int, ...]:
    """The shape of a family's parameters, which is () for one ℓ."""
    shapes = list(map(np.shape, jax.tree.leaves(ell) if isinstance(ell, Family) else []))
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"ℓ's parameters have shapes that don't broadcast: {shapes}. "
            f"For all their combinations use `{type(ell).__name__}.grid`."
        ) from None


def _names(family: Any) -> list[str]:
    """Read at each use: cloudpickle makes a class first, and gives it its fields later."""
    return [field.name for field in dataclasses.fields(family)]


def _flatten(ell: Family) -> tuple[list[tuple[Any, Any]], None]:
    names = _names(ell)
    if others := sorted(vars(ell).keys() - names):
        raise TypeError(
            f"`{type(ell).__name__}` stores {others}, which are no fields, so `jit` would "
            "drop them. Compute them in `__call__`, or in a plain `@property`."
        )
    return [(jax.tree_util.GetAttrKey(name), getattr(ell, name)) for name in names], None


def _check_class(cls: Any) -> None:
    for field in dataclasses.fields(cls):
        name = field.name
        annotates = lambda base, name=name: name in inspect.get_annotations(base)
        if not annotates(next(x for x in cls.__mro__ if name in vars(x) or annotates(x))):
            raise TypeError(
                f"`{cls.__name__}` overrides the field `{name}` with no annotation, which "
                f"would be ignored. Write `{name}: float = ...`."
            )
        if field.metadata.get("static") or not field.metadata.get("pytree_node", True):
            raise TypeError(f"`{name}` can't be static: a field is a float. {_CONSTANTS}")
    for name in dir(cls):
        if isinstance(inspect.getattr_static(cls, name, None), functools.cached_property):
            raise TypeError(
                f"A cached `{name}` would keep a tracer. Make it a `@property`."
            )


def _strong_float(value: Any) -> Any:
    """Gives numbers and arrays the same type under `jit`, so neither recompiles."""
    if isinstance(value, jax.Array):
        return value.astype(jnp.result_type(value, 1.0))
    return np.asarray(value, np.float64)[()]
