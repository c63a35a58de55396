"""A loss near one point, as a function of real coordinates."""

import copy
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._numerics.box import Box
from optax_ell._numerics.checks import check_no_refs, shapes_of
from optax_ell._numerics.norm import norm_dtype
from optax_ell._numerics.trees import combine, dot, largest, on_mesh
from optax_ell._solution.corner import Corner

Vector = list[jax.Array]  # One array, or one for each leaf if they may be sharded.
Product = Callable[[Vector], Vector]

_GOLDEN = np.uint32(0x9E3779B1)  # 2³² over the golden ratio.
# A finite difference takes an entry near 0 to have this size, as no scale is known yet.
_LEAST_SIZE = 0.01
# The least inset is the smallest normal number to this power, so its power −2 is finite.
_INSET_EXPONENT = 0.4
# An eigenvector's entries are off by up to this many roundings, unless its eigenvalue has a
# very near neighbour.
_DIRECTION_ROUNDINGS = 64


class Local:
    """`loss` around `params`. A complex entry has two coordinates.

    Attributes:
        x: The point.
        eps: The precision of each coordinate: its leaf's, or the loss's if that is coarser.
        active: The coordinates whose bound is active. They get no slope and unit curvature.
        at_lower: Which of those are on their lower bound.
        inset: A tiny move off the bound for those whose slope is infinite, as that of √x
            is. Derivatives are taken there, since 0·∞ would make all the others NaN.
    """

    def __init__(
        self, loss: Any, params: optax.Params, value: jax.Array, box: Box | None
    ) -> None:
        self.loss, self.dtype = check_no_refs(loss), norm_dtype(params)
        self._leaves, self._structure = jax.tree.flatten(params)
        self._joined = not on_mesh(params)
        self.x = self.flatten(params)
        self.count = sum(x.size for x in self.x)

        eps = [max(float(jnp.finfo(y.dtype).eps) for y in (x, value)) for x in self._leaves]
        self._uniform = len({*eps, float(np.finfo(self.dtype).eps)}) == 1
        if self._uniform:
            self.eps = [jnp.full_like(x, eps[0]) for x in self.x]
        else:
            self.eps = self._spread(eps)

        self.box = self._flatten_box(box)
        self.active = self.at_lower = [jnp.zeros_like(x, bool) for x in self.x]
        self.inset = optax.tree.zeros_like(self.x)
        self._corner: Corner | None = None
        if self.box is not None:
            self._meet_bounds(self.box)

    def of(self, loss: Any, box: Box | None) -> "Local":
        """The same coordinates and active bounds, for a loss and a box that may move."""
        other = copy.copy(self)
        other.loss, other.box = loss, self._flatten_box(box)
        return other

    def at(self, x: Vector) -> "Local":
        """The same, around another point."""
        other = copy.copy(self)
        other.x = x
        return other

    def flatten(self, tree: Any) -> Vector:
        real = lambda x: jnp.stack([x.real, x.imag], -1) if jnp.iscomplexobj(x) else x
        return self._join([real(x).astype(self.dtype) for x in jax.tree.leaves(tree)])

    def unflatten(self, vector: Vector) -> Any:
        def restore(x: jax.Array, like: jax.Array) -> jax.Array:
            x = jax.lax.complex(x[..., 0], x[..., 1]) if jnp.iscomplexobj(like) else x
            return x.astype(like.dtype)

        return self._split(vector, restore)

    def per_entry(self, vector: Vector) -> Any:
        """A real tree like the parameters. A complex entry gets the smaller of its two."""
        return self._split(vector, lambda x, like: x.min(-1) if x.ndim > like.ndim else x)

    def free(self, vector: Vector) -> Vector:
        """`vector`, with zeros where a bound is active."""
        if self.box is None:
            return vector
        return jax.tree.map(lambda active, x: jnp.where(active, 0, x), self.active, vector)

    def place(self, offset: Vector) -> Vector:
        """The nearest point to x + `offset` that the box and the leaves' dtypes allow."""
        x = self._clip(combine((1, self.x), (1, self.free(offset))))
        return x if self._uniform else self.flatten(self.unflatten(x))

    def confine(self, offset: Vector) -> Vector:
        """The part of `offset` that the box allows. Unlike `place`, it adds no rounding."""
        if self.box is None:
            return offset
        room = Box(*(combine((1, side), (-1, self.x)) for side in self.box))
        return room.clip(self.free(offset))

    def evaluate(self, x: Vector) -> tuple[jax.Array, Vector]:
        value, grad = self._evaluate(x)
        return value, self.free(grad)

    def linearize(self, x: Vector) -> tuple[Vector, Product]:
        """The gradient at `x`, and the product with the Hessian there."""
        gradient, x = lambda x: self.evaluate(x)[1], self.inside(x)
        grad, exact = exact_product(gradient, x)
        corner = self._corner

        def product(v: Vector) -> Vector:
            free = self.free(v)
            image = exact(free) if exact else self.difference(gradient, x, free)
            if corner is not None:
                image = [corner.omit(image[0], free[0])]
            if self.box is None:
                return image
            return jax.tree.map(jnp.where, self.active, v, image)

        return grad, product

    def inside(self, x: Vector) -> Vector:
        """`x`, moved by the `inset`."""
        return x if self.box is None else self._clip(combine((1, x), (1, self.inset)))

    def difference(self, function: Callable[[Vector], Any], x: Vector, v: Vector) -> Any:
        """A central difference along `v`, moved inwards where a bound is in the way."""
        width = lambda eps, x: eps ** (1 / 3) * jnp.maximum(abs(x), _LEAST_SIZE)
        widths = jax.tree.map(width, self.eps, self.x)
        if self.box is not None:
            narrow = lambda width, a, b: jnp.minimum(width, (b - a) / 2)
            widths = jax.tree.map(narrow, widths, *jax.lax.stop_gradient(self.box))
        share = largest(
            jax.tree.map(lambda v, w: jnp.where(v == 0, 0, abs(v) / w), v, widths)
        )
        h = 1 / jnp.where(share == 0, 1, share)
        if self.box is not None:
            room = [abs(h * y) for y in v]
            lower, upper = self.box
            x = Box(combine((1, lower), (1, room)), combine((1, upper), (-1, room))).clip(x)
        there = lambda h: function(self._clip(combine((1, x), (h, v))))
        sides = jax.lax.map(there, jnp.stack([h, -h]))
        return jax.tree.map(lambda y: (y[0] - y[1]) / (2 * h), sides)

    def axis(self, number: jax.Array) -> Vector:
        """The unit vector of one coordinate."""
        return [(x == number).astype(self.dtype) for x in self.indices()]

    def each(self, function: Callable[[Vector], Any], basis: Vector) -> Any:
        """`function` of each row of `basis`. On a mesh, only scalars then travel."""
        return jax.vmap(function)(basis) if self._joined else jax.lax.map(function, basis)

    def along(self, basis: Vector, vector: Vector) -> jax.Array:
        """The inner product of each row of `basis` with `vector`."""
        return self.each(lambda u: dot(u, vector), basis)

    def slope(self, grad: Vector, direction: Vector, only_rounding: Any) -> jax.Array:
        """The slope along `direction`.

        A flat direction picks up a share of a steep one's slope, as its entries are
        rounded. That share is dropped where the loss is `only_rounding`. Elsewhere a slope
        so small may be the real one of a narrow valley.
        """
        slope, terms = dot(grad, direction), dot(*jax.tree.map(abs, (grad, direction)))
        error = _DIRECTION_ROUNDINGS * np.finfo(self.dtype).eps * terms
        return jnp.where(only_rounding & (abs(slope) < error), 0, slope)

    def indices(self) -> Vector:
        """0, 1, 2, ... over the coordinates."""
        firsts = itertools.accumulate((x.size for x in self.x), initial=0)
        count = lambda x, first: first + jnp.arange(x.size, dtype=np.int32).reshape(x.shape)
        # Adding to zeros gives the result the sharding of x.
        return [
            jnp.zeros_like(x, np.int32) + count(x, i)
            for x, i in zip(self.x, firsts, strict=False)
        ]

    def argmax(self, sizes: Vector) -> jax.Array:
        """The coordinate with the largest of `sizes`, or −1 if none is positive."""
        top = largest(sizes)
        number = lambda size, i: jnp.where((size == top) & (top > 0), i + 1, 0)
        return largest(jax.tree.map(number, sizes, self.indices())).astype(np.int32) - 1

    def random_vector(self, seed: Any) -> Vector:
        """A fixed vector that looks random, with entries of ±0.5 to ±1.5.

        A small hash, because `jax.random` would take longer to compile than most losses.
        """

        def draw(indices: jax.Array) -> jax.Array:
            bits = indices.astype(np.uint32)
            for salt in (jnp.asarray(seed).astype(np.uint32), np.uint32(0), np.uint32(1)):
                bits = (bits + salt + 1) * _GOLDEN
                bits ^= bits >> 15
            uniform = bits.astype(self.dtype) / 2.0**31 - 1
            return uniform + jnp.where(uniform < 0, -0.5, 0.5)

        return [draw(x) for x in self.indices()]

    def _meet_bounds(self, box: Box) -> None:
        grad = self._evaluate(self.x)[1]
        self.active, self.at_lower = box.active(self.x, grad), [g > 0 for g in grad]
        least = float(np.finfo(self.dtype).tiny) ** _INSET_EXPONENT
        inset = lambda x, g, eps: jnp.where(
            jnp.isinf(g), jnp.sign(g) * jnp.maximum(eps * abs(x), least), 0
        )
        self.inset = jax.tree.map(inset, self.x, grad, self.eps)
        if self._joined and self.count > 1:
            (x,), (lower,), (upper,) = self.x, *box
            inward = jnp.where(x <= lower, 1, jnp.where(x >= upper, -1, 0))
            inward = self.free([inward.astype(self.dtype)])[0]
            self._corner = Corner.of(inward, lambda v: self.linearize(self.x)[1]([v])[0])

    def _evaluate(self, x: Vector) -> tuple[jax.Array, Vector]:
        value = lambda x: self.loss(self.unflatten(x))[0].astype(self.dtype)
        return jax.value_and_grad(value)(x)

    def _clip(self, x: Vector) -> Vector:
        return x if self.box is None else self.box.clip(x)

    def _flatten_box(self, box: Box | None) -> Box | None:
        return box and Box(*(self._spread(jax.tree.leaves(side)) for side in box))

    def _spread(self, values: list[Any]) -> Vector:
        """One value, or one array of them, for each leaf."""

        def fill(x: jax.Array, value: Any) -> jax.Array:
            value = jnp.asarray(value).astype(self.dtype)
            full = jnp.zeros_like(x.real, self.dtype) + value
            return jnp.stack([full, full], -1) if jnp.iscomplexobj(x) else full

        return self._join(list(map(fill, self._leaves, values)))

    def _split(self, vector: Vector, convert: Callable[..., jax.Array]) -> Any:
        shapes = [x.shape + (2,) * jnp.iscomplexobj(x) for x in self._leaves]
        if self._joined:
            ends = itertools.accumulate(int(np.prod(shape)) for shape in shapes[:-1])
            vector = list(map(jnp.reshape, jnp.split(vector[0], list(ends)), shapes))
        return jax.tree.unflatten(self._structure, map(convert, vector, self._leaves))

    def _join(self, arrays: list[jax.Array]) -> Vector:
        return [jnp.concatenate([x.ravel() for x in arrays])] if self._joined else arrays


def lift(weights: jax.Array, basis: Vector) -> Vector:
    """The combination of the rows of `basis`, or one for each row of `weights`."""
    return [jnp.tensordot(weights, x, 1, precision="highest") for x in basis]


def exact_product(gradient: Callable[[Any], Any], x: Any) -> tuple[Any, Any]:
    """The gradient and its derivative, or None where JAX has none, as with a callback.

    Only trying tells, so this is the one place where an exception picks the method. It is
    reverse mode twice, which unlike forward mode goes through `custom_vjp`.
    """
    try:
        grad, pull = jax.vjp(gradient, x)
        product = jax.jit(lambda v: pull(v)[0])
        shapes_of(lambda: product(grad))  # Some losses fail only here.
    except Exception:  # The same `gradient` runs next, so no fault of its own is hidden.
        return gradient(x), None
    return grad, product


def second_order(loss: Any, params: optax.Params) -> Any:
    """All that a run and its optimality check compute of `loss`, besides its gradient."""
    grad, product = exact_product(jax.grad(lambda x: loss(x)[0]), params)
    return loss(params), product and product(grad)
