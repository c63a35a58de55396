"""Joins small leaves during a run, since compile time grows with their number."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_ell._interface import VectorOptimizer
from optax_ell._numerics.trees import on_mesh

SMALL = 2**14  # To join larger leaves, a step would copy more than it saves.


class Packed(NamedTuple):
    """Stands for a tree like the parameters, in them or in an optimizer's state."""

    arrays: list[jax.Array]


class Packing:
    """One vector for the small leaves of each dtype, if the optimizer can't tell."""

    def __init__(self, optimizer: Any, params: optax.Params) -> None:
        leaves, self._structure = jax.tree.flatten(params)
        self._shapes = [x.shape for x in leaves]
        groups: dict[Any, list[int]] = {}
        for i, x in enumerate(leaves):
            joins = x.size <= SMALL and not on_mesh(x)
            groups.setdefault(str(x.dtype) if joins else i, []).append(i)
        self._groups = list(groups.values())
        self._active = isinstance(optimizer, VectorOptimizer) and len(groups) < len(leaves)

    def pack(self, tree: Any) -> Any:
        """Packs a tree like the parameters, whose leaves may have more leading axes."""
        if not self._active:
            return tree
        leaves = jax.tree.leaves(tree)

        def ravel(i: int) -> jax.Array:
            x, shape = leaves[i], self._shapes[i]
            return x.reshape(*x.shape[: x.ndim - len(shape)], math.prod(shape))

        join = lambda group: jnp.concatenate([ravel(i) for i in group], axis=-1)
        return Packed([join(g) if len(g) > 1 else leaves[g[0]] for g in self._groups])

    def pack_like(self, tree: Any, packed: Any) -> Any:
        """Packs those parts of `tree` that are packed in `packed`."""
        pack = lambda model, part: self.pack(part) if _is_packed(model) else part
        return jax.tree.map(pack, packed, tree, is_leaf=_is_packed)

    def unpack(self, tree: Any) -> Any:
        """Unpacks every `Packed` in `tree`."""
        unpack = lambda x: self._unpack(x) if _is_packed(x) else x
        return jax.tree.map(unpack, tree, is_leaf=_is_packed) if self._active else tree

    def _unpack(self, packed: Packed) -> Any:
        leaves = {}
        for group, x in zip(self._groups, packed.arrays, strict=True):
            if len(group) == 1:
                leaves[group[0]] = x
                continue
            ends = itertools.accumulate(math.prod(self._shapes[i]) for i in group[:-1])
            for i, part in zip(group, jnp.split(x, list(ends), axis=-1), strict=True):
                leaves[i] = part.reshape(x.shape[:-1] + self._shapes[i])
        return jax.tree.unflatten(self._structure, [leaves[i] for i in sorted(leaves)])


def _is_packed(x: Any) -> bool:
    return isinstance(x, Packed)
