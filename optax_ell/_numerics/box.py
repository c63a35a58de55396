"""Bounds on the parameters: their checks, the projection, and which of them are active."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_ell._numerics.checks import check_unmasked, is_real, is_traced
from optax_ell._numerics.trees import all_true, children_of

_FORM = (
    "Pass `bounds=(lower, upper)`, where each side is None, a scalar, or a pytree like "
    "`params` or a prefix of it: `(0, None)`, `(np.array([0, -np.inf]), 1)`, or, with "
    "every key of a dict, `({'a': 0, 'b': None}, None)`."
)


class Box(NamedTuple):
    """Two trees like the parameters, in their real dtypes. A leaf may be a scalar."""

    lower: Any
    upper: Any

    @classmethod
    def of(cls, bounds: Any, params: Any) -> "Box":
        """Checks a user's `bounds`. Those that are not traced stay on the host."""
        _check_pair(bounds, params)
        sides = zip(bounds, ("lower", "upper"), (-np.inf, np.inf), strict=True)
        box = cls(*(_spread(side, name, none, params) for side, name, none in sides))
        jax.tree.map_with_path(_check_order, *box)
        return box

    def like(self, params: Any) -> "Box":
        """The same box, with the shapes and shardings of `params`."""
        fill = lambda x, bound: jnp.zeros_like(x.real) + bound
        return Box(*(jax.tree.map(fill, params, side) for side in self))

    @property
    def valid(self) -> jax.Array:
        return all_true(jax.tree.map(jnp.less_equal, *self))

    def project(self, params: Any) -> Any:
        """The nearest point in the box. An entry on a bound moves with that bound."""
        clip = lambda x, a, b: jnp.where(x <= a, a, jnp.where(x >= b, b, x))
        return self._map(clip, params)

    def clip(self, params: Any) -> Any:
        """The same point, but an entry on a bound keeps its own derivative."""
        return self._map(
            lambda x, a, b: jnp.where(x < a, a, jnp.where(x > b, b, x)), params
        )

    def active(self, params: Any, grad: Any) -> Any:
        """Which entries are fixed, or sit on a bound that descent pushes them against."""

        def active(x: jax.Array, g: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
            x, g = x.real, g.real
            return ((x <= a) & (g > 0)) | ((x >= b) & (g < 0)) | (a == b)

        return jax.tree.map(active, params, grad, *self)

    def free(self, params: Any, grad: Any) -> Any:
        """The projected gradient: `grad` with zeros where a bound is active."""
        return jax.tree.map(
            lambda h, g: jnp.where(h, 0, g), self.active(params, grad), grad
        )

    def _map(self, function: Callable[..., jax.Array], params: Any) -> Any:
        real = lambda x, *sides: x if jnp.iscomplexobj(x) else function(x, *sides)
        return jax.tree.map(real, params, *self)


def _check_pair(bounds: Any, params: Any) -> None:
    is_pair = lambda x: isinstance(x, tuple | list) and len(x) == 2
    convert = (
        "If `params` is one array, SciPy's list of pairs becomes `tuple(np.array(pairs).T)`"
        ", with ±np.inf for None, and its `Bounds` becomes `(bounds.lb, bounds.ub)`."
    )
    if not is_pair(bounds):
        raise TypeError(f"`bounds` is not a pair of sides. {_FORM} {convert}")
    scalars = all(np.ndim(x) == 0 for x in jax.tree.leaves(bounds))
    if not (all(map(is_pair, bounds)) and scalars):
        return
    if isinstance(bounds, tuple) and is_pair(params):
        _refuse_two_readings(bounds)
    else:
        raise TypeError(
            f"`bounds` is {bounds!r}, which may be SciPy's list of one pair for each entry "
            f"of `params`, and would then be misread. {_FORM} {convert}"
        )


def _refuse_two_readings(bounds: Any) -> None:
    """For two parameters, (lower, upper) looks like SciPy's pair for each of them."""
    entries = a, b, c, d = [x for side in bounds for x in side]
    if not all(x is None or isinstance(x, int | float | np.number) for x in entries):
        return
    room = lambda low, high: np.inf if None in (low, high) else high - low
    rooms = room(a, b), room(c, d)
    if b == c or min(rooms) < 0 or max(rooms) == 0:  # The same, or senseless to SciPy.
        return
    kind = type(bounds[0])
    show = lambda x: "None" if x is None else f"np.array({x})"
    spell = lambda *sides: str(tuple(kind(map(show, x)) for x in sides)).replace("'", "")
    raise ValueError(
        f"`bounds={bounds!r}` has two readings. For (lower, upper), with `params[0]` "
        f"within {a, c} and `params[1]` within {b, d}, write "
        f"`bounds={spell((a, b), (c, d))}`. For SciPy's reading, {a, b} and {c, d}, write "
        f"`bounds={spell((a, c), (b, d))}`."
    )


def _spread(side: Any, name: str, none: float, params: Any) -> Any:
    """One side of the bounds, with an array for each leaf of `params`."""

    def spread(path: tuple[Any, ...], side: Any, part: Any) -> Any:
        children, structure = children_of(part)
        if structure is None:
            return _leaf(side, f"{name} bound for `params{_name(path)}`", none, part)
        sides, its_structure = children_of(side)
        if side is None or its_structure is None:
            sides = [(key, side) for key, _ in children]
        elif its_structure != structure:
            raise ValueError(
                f"`bounds` has {its_structure} as {name} bound for `params{_name(path)}`, "
                f"which is {structure}. {_FORM}"
            )
        pairs = zip(sides, children, strict=True)
        return structure.unflatten([spread(path + k, s, x) for (_, s), (k, x) in pairs])

    return spread((), side, params)


def _leaf(side: Any, what: str, none: float, like: Any) -> Any:
    xp: Any = jnp if is_traced(side) else np
    bound = xp.asarray(none if side is None else check_unmasked("bounds", side))
    if not is_real(bound.dtype):
        raise TypeError(f"`bounds` has {side!r} as {what}, not real numbers. {_FORM}")
    if jnp.iscomplexobj(like) and (xp is jnp or np.any(bound != none)):
        raise TypeError(
            f"`bounds` has a {what}, which is complex. Give it None, or split it into a "
            "real and an imaginary leaf."
        )
    try:
        bound = xp.broadcast_to(bound, jnp.shape(like)) if bound.ndim else bound
    except ValueError:
        raise ValueError(
            f"`bounds` has shape {bound.shape} as {what}, whose shape is "
            f"{jnp.shape(like)}. {_FORM}"
        ) from None
    info = jnp.finfo(jnp.result_type(like))
    # CPUs flush subnormal numbers to zero, but those of float16 are normal in float32.
    least = float(info.smallest_subnormal if info.dtype == np.float16 else info.tiny)
    # A lower bound such as 1e-300 is there to exclude 0, and must not round to it.
    inward = -float(np.sign(none))
    bound = bound.astype(xp.promote_types(bound.dtype, float if xp is np else info.dtype))
    small = xp.where(inward * bound > 0, inward * least, 0)
    bound = xp.where((bound != 0) & (abs(bound) < least), small, bound)
    with np.errstate(over="ignore"):  # A bound beyond the dtype's range is no bound.
        return bound.astype(info.dtype)


def _check_order(path: tuple[Any, ...], lower: Any, upper: Any) -> None:
    known = lambda side, none: none if is_traced(side) else side.astype(float)
    lower, upper = np.broadcast_arrays(known(lower, -np.inf), known(upper, np.inf))
    wrong = ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))
    if wrong.any():
        index = np.argwhere(wrong)[0].tolist()
        raise ValueError(
            f"`bounds` leaves no room for `params{_name(path)}{index or ''}`: lower is "
            f"{lower[*index]:g} and upper {upper[*index]:g}. Use None or ±np.inf for no "
            f"bound. {_FORM}"
        )


def _name(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path)
