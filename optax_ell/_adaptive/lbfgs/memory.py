"""The inverse Hessian of `ell_lbfgs`: a diagonal, corrected by the last few pairs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_ell._adaptive.secant import Pair
from optax_ell._numerics.norm import norm_dtype
from optax_ell._numerics.trees import combine, dot, largest, multiply, widen_tree

# The diagonal stays below the largest number to this power, so its square is in range.
_RANGE_EXPONENT = 0.4


class Memory(NamedTuple):
    """s times the inverse Hessian, where s is the gradient norm."""

    pairs: Pair  # A ring, along the leading axis.
    num_pairs: jax.Array  # How many were added since the last restart.
    diagonal: Any  # Over `diagonal_length`, so that it stays near 1.
    diagonal_length: jax.Array

    @classmethod
    def empty(cls, params: optax.Params, size: int) -> "Memory":
        dtype = norm_dtype(params)
        zeros = widen_tree(optax.tree.zeros_like(params), dtype)
        ring = lambda: jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape)), zeros)
        pairs = Pair(ring(), ring(), jnp.zeros(size, dtype), jnp.zeros(size, dtype))
        ones = jax.tree.map(lambda x: jnp.ones_like(x.real), zeros)
        return cls(pairs, jnp.zeros((), jnp.int32), ones, jnp.ones((), dtype))

    def pair(self, age: Any) -> Pair:
        """The pair that has had `age` successors. Its cosine is 0 if there is none."""
        slot = (self.num_pairs - 1 - age) % len(self.pairs.cosine)
        pair = jax.tree.map(lambda x: x[slot], self.pairs)
        return pair._replace(cosine=jnp.where(age < self.num_pairs, pair.cosine, 0))

    def times(self, vector: Any) -> Any:
        """The product with `vector`, by Nocedal's two loops (1980)."""
        count = jnp.minimum(self.num_pairs, len(self.pairs.cosine))
        over = lambda x, cosine: x / jnp.where(cosine > 0, cosine, np.inf)

        def project(age: jax.Array, state: Any) -> Any:
            (v, weights), pair = state, self.pair(age)
            weight = over(dot(pair.step, v), pair.cosine)
            return combine((1, v), (-weight, pair.change)), weights.at[age].set(weight)

        def restore(index: jax.Array, v: Any) -> Any:
            age = count - 1 - index
            pair = self.pair(age)
            weight = weights[age] * pair.length - over(dot(pair.change, v), pair.cosine)
            return combine((1, v), (weight, pair.step))

        first, weights = jnp.zeros_like(count), jnp.zeros_like(self.pairs.cosine)
        v, weights = jax.lax.fori_loop(first, count, project, (vector, weights))
        v = combine((self.diagonal_length, multiply(self.diagonal, v)))
        return jax.lax.fori_loop(first, count, restore, v)

    def scaled(self, factor: jax.Array) -> "Memory":
        """This matrix times `factor`."""
        pairs = self.pairs._replace(length=self.pairs.length * factor)
        return self._replace(pairs=pairs, diagonal_length=self.diagonal_length * factor)

    def with_pair(self, pair: Pair, valid: jax.Array) -> "Memory":
        """Adds `pair` if it is `valid`. The oldest pair of a full ring goes either way."""
        slot = self.num_pairs % len(self.pairs.cosine)
        write = lambda ring, x: ring.at[slot].set(jnp.where(valid, x, 0))
        new = self.num_pairs + 1, _refined(self.diagonal, pair), pair.length
        return Memory(
            jax.tree.map(write, self.pairs, pair), *optax.tree.where(valid, new, self[1:])
        )

    def restarted(self, wanted: jax.Array, *, guess: jax.Array) -> "Memory":
        """Forgets all if `wanted`. It may first `guess` a diagonal from the last pair.

        The guess is proportional to 1/yᵢ², where y is the last change in the gradient. That
        lengthens the steps of parameters whose slopes are lost in the others' noise.
        """
        last = self.pair(0)
        known = guess & (last.cosine > 0)
        entry = lambda y: jnp.where(known & (y != 0), last.cosine / abs(y) ** 2, 1)
        diagonal = _bounded(jax.tree.map(entry, last.change))
        new = jnp.zeros_like(self.num_pairs), diagonal, jnp.where(known, last.length, 1)
        return Memory(self.pairs, *optax.tree.where(wanted, new, self[1:]))

    def rescaled(self, wanted: jax.Array, scale: Any, norm: jax.Array) -> "Memory":
        """Starts over if `wanted`, from the inverse Hessian `scale`², at this `norm`."""
        middle = jnp.sqrt(largest(scale) / largest(jax.tree.map(jnp.reciprocal, scale)))
        diagonal = _bounded(jax.tree.map(lambda x: (x / middle) ** 2, scale))
        # Zero the pairs rather than reset `num_pairs`, which would then differ by lane. An
        # explicit mesh can't index a shared ring that way.
        void = lambda x: jnp.where(wanted, 0, x)
        pairs = self.pairs
        pairs = pairs._replace(cosine=void(pairs.cosine), length=void(pairs.length))
        new = diagonal, norm * middle * middle
        return Memory(pairs, self.num_pairs, *optax.tree.where(wanted, new, self[2:]))


def _refined(diagonal: Any, pair: Pair) -> Any:
    """The diagonal of BFGS's update of the Hessian (Gilbert and Lemaréchal, 1989).

    Its scale is the geometric mean of those that suit the step and the change.
    """
    s2, y2 = jax.tree.map(lambda x: abs(x) ** 2, (pair.step, pair.change))
    inverse = lambda tree: jax.tree.map(jnp.reciprocal, tree)
    b = combine((dot(y2, diagonal) / pair.cosine, inverse(diagonal)))
    along, eps = dot(s2, b), np.finfo(pair.cosine.dtype).eps
    update = lambda b, s2, y2: b * jnp.maximum(1 - b * s2 / along, eps) + y2 / pair.cosine
    b = jax.tree.map(update, b, s2, y2)
    scale = jnp.sqrt(dot(s2, b)) / jnp.sqrt(dot(y2, inverse(b)))
    return _bounded(combine((scale, inverse(b))))


def _bounded(diagonal: Any) -> Any:
    limit = float(np.finfo(norm_dtype(diagonal)).max) ** _RANGE_EXPONENT
    return jax.tree.map(lambda x: jnp.clip(x, 1 / limit, limit), diagonal)
