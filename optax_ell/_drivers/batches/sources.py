"""Mini-batches as pure functions of a key and a step, so a run can be resumed."""

import inspect
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jax.stages import Wrapped

from optax_ell._drivers.setup.arrays import (
    check_leaf,
    is_numpy,
    is_pandas,
    is_sparse,
    map_leaves,
    named_leaves,
)
from optax_ell._numerics.checks import is_eager
from optax_ell._numerics.lanes import lazy_where
from optax_ell._numerics.programs import all_same, contents_of

_DRAWS_PER_CHECK = 100
# Draws from one key that must agree. Two may do so by chance, if there are few batches.
_TRIAL_DRAWS = 3


def check_data(data: Any, batch_size: int, shuffle: bool) -> Any:
    """Returns a sampler as it is, and rows with NumPy or JAX arrays as leaves."""
    if callable(data) and not inspect.isgeneratorfunction(data):
        if shuffle:
            raise ValueError("`shuffle=True` needs `data` as arrays, not as a function.")
        return data
    labels = [(name, x.index) for name, x in named_leaves(data, "data") if is_pandas(x)]
    for (one, a), (other, b) in itertools.combinations(labels, 2):
        if len(a) == len(b) and not a.equals(b) and a.isin(b).all() and b.isin(a).all():
            raise ValueError(
                f"`{one}` and `{other}` have the same labels in another order, and rows "
                "pair up by position. Align them, as with `y.loc[x.index]`, or pass "
                "`y.to_numpy()` to keep their order."
            )
    data = map_leaves(_as_rows, data, "data")
    sizes = sorted({x.shape[0] for _, x in named_leaves(data)})
    if len(sizes) > 1:
        raise ValueError(
            f"`data` is ragged: its leading axes have lengths {sizes}. Give every "
            "array one row per example, and put the others in `args`."
        )
    if not sizes or sizes[0] == 0:
        raise ValueError("`data` is empty. Pass at least one array with one row.")
    if shuffle and batch_size > sizes[0]:
        raise ValueError(
            f"`batch_size` is {batch_size}, but an epoch has {sizes[0]} rows. Lower it, "
            "or draw with replacement with `shuffle=False`."
        )
    return data


def _as_rows(name: str, x: Any) -> Any:
    if isinstance(x, Iterator) or callable(x):
        raise TypeError(
            "`data` can't be a Python generator or iterator: a scan would repeat its "
            "first batch. Pass arrays, or a function that draws a batch from a key."
        )
    if is_sparse(x):
        if hasattr(x, "update_layout") and x.n_batch:
            return x
        raise TypeError(
            f"`{name}` is a sparse matrix, whose stored entries are not rows. Pass "
            "`x.todense()`, or a `BCOO` that is stored by rows, as from "
            "`BCOO.fromdense(x, n_batch=1)`."
        )
    if not hasattr(x, "__array__") or not np.ndim(x):
        raise TypeError(
            "`data` must be a pytree of arrays with a leading axis of rows, but "
            f"holds {x!r}. Convert lists with `np.asarray`; put constants in `args`."
        )
    if isinstance(x, jax.Array):
        return x
    if is_pandas(x) and x.ndim == 2:  # As a whole, bools beside floats would be objects.
        return np.stack([_as_rows(f"{name}[{k!r}]", y) for k, y in x.items()], axis=1)
    # NumPy turns a column with a missing integer into floats, so it is checked first.
    x = check_leaf(name, x) if is_pandas(x) else x
    array = np.asarray(check_leaf(name, np.asanyarray(x)))
    if not is_numpy(array):
        raise TypeError(
            f"`{name}` has the dtype {array.dtype}, which is not numeric. Drop it, or "
            "encode it, as with `pandas.get_dummies`."
        )
    return array


class Rows:
    """Batches of rows drawn i.i.d. from arrays."""

    def __init__(self, data: chex.ArrayTree, batch_size: int) -> None:
        self._data, self.batch_size = data, batch_size
        self._num_rows = len(named_leaves(data)[0][1])

    def order(self, key: jax.Array, step: jax.Array, previous: Any = None) -> Any:
        """The state that `draw` needs at this step."""
        return None

    def draw(self, key: jax.Array, step: Any, order: Any, first: Any, size: int) -> Any:
        """Rows `first` to `first + size` of a step's batch, whose key is `key`."""
        return self._take(_pick_rows(key, first, size, self._num_rows))

    def check_size(self, check_every: int | None) -> int:
        """How many rows a convergence check averages over."""
        return self._num_rows

    def check_order(self, key: jax.Array) -> Any:
        """A check shuffles the rows, since sorted neighbours are unlike a run's batches."""
        return jax.random.permutation(key, jnp.arange(self._num_rows, dtype=jnp.int32))

    def draw_check(self, key: jax.Array, order: Any, first: Any, size: int) -> Any:
        return self._take(jax.lax.dynamic_slice_in_dim(order, first, size))

    def _take(self, rows: jax.Array) -> chex.ArrayTree:
        return map_leaves(lambda _, x: _gather(x, rows), self._data)


class Epochs(Rows):
    """Batches cut from a new permutation each epoch; the remainder is left out."""

    def order(self, key: jax.Array, step: jax.Array, previous: Any = None) -> Any:
        epoch, place = jnp.divmod(step, self._num_rows // self.batch_size)
        permute = lambda: self.check_order(jax.random.fold_in(key, epoch))
        return permute() if previous is None else lazy_where(place == 0, permute, previous)

    def draw(self, key: jax.Array, step: Any, order: Any, first: Any, size: int) -> Any:
        offset = step % (self._num_rows // self.batch_size) * self.batch_size
        return self.draw_check(key, order, offset + first, size)


class Sampler:
    """Batches drawn by a user's `sample(key, size)` or `sample(key)`."""

    def __init__(self, sample: Callable[..., Any], batch_size: int) -> None:
        self._sample, self.batch_size = sample, batch_size
        self._takes_size = not _accepts(sample, 1)
        if self._takes_size and not _accepts(sample, 2):
            raise TypeError(
                "`data` must draw its batch from a key: `data(key, size)` or `data(key)`."
            )

    def order(self, *_: Any) -> None:
        return None

    check_order = order

    def draw(self, key: jax.Array, step: Any, order: Any, first: Any, size: int) -> Any:
        return self.draw_check(key, order, first, size)

    def check_size(self, check_every: int | None) -> int:
        size = (check_every or _DRAWS_PER_CHECK) * self.batch_size
        if check_every and size >= 2**31:
            raise ValueError(
                f"A check would draw `check_every` × `batch_size` = {size:,} rows, and "
                "the limit is 2³¹ − 1. Lower `check_every`."
            )
        return min(size, (2**31 - 1) // self.batch_size * self.batch_size)

    def draw_check(self, key: jax.Array, order: Any, first: Any, size: int) -> Any:
        key = jax.random.fold_in(key, first)
        if self._takes_size:
            return self._sample(key, size)
        batch = self._sample(key)
        shapes = [np.shape(x) for x in jax.tree.leaves(batch)]
        if size > 1 and not any(shape[:1] == (size,) for shape in shapes):
            raise ValueError(
                f"`data` drew arrays of shapes {shapes}, but `batch_size` and "
                f"`microbatch_size` call for {size} rows. Make them agree, or let it "
                "take the number of rows: `data(key, size)`."
            )
        return batch

    def check(self, key: jax.Array) -> None:
        """Refuses a batch that is not a function of the key, as if NumPy draws it."""
        if is_eager():  # The function is then called at every step.
            return
        if isinstance(self._sample, Wrapped):  # `jit` would hand back its first trace.
            self._sample = getattr(self._sample, "__wrapped__", self._sample)
        draw = lambda key: jax.tree.leaves(self.draw(key, 0, None, 0, self.batch_size))
        traces = [jax.make_jaxpr(partial(draw))(key) for _ in range(_TRIAL_DRAWS)]
        # XLA would move a pure callback that takes no key out of the loop.
        keyless = any(not (x.invars or x.effects) for x in contents_of(traces[0]).callbacks)
        if keyless or not all_same(traces):
            raise ValueError(
                "`data` draws another batch from the same key. It is traced once, so every "
                "step would get the same rows. Draw with `jax.random` from the key, or "
                "fetch the rows with `jax.experimental.io_callback`."
            )


@partial(jax.jit, static_argnums=(2, 3))  # So that a repeated call need not trace it.
def _pick_rows(key: jax.Array, first: Any, size: int, num_rows: int) -> jax.Array:
    """One key per row makes a batch the same however it is cut into micro-batches."""
    pick = lambda j: jax.random.randint(jax.random.fold_in(key, j), (), 0, num_rows, "i")
    return jax.vmap(pick)(first + jnp.arange(size))


def _accepts(function: Callable[..., Any], num_args: int) -> bool:
    try:
        inspect.signature(function).bind(*range(num_args))
    except TypeError:
        return False
    return True


def _gather(x: jax.Array, rows: jax.Array) -> jax.Array:
    if is_sparse(x) or not any((sharding := jax.typeof(x).sharding).spec):
        return x[rows]
    # Explicit meshes want to be told: split the batch like the data, if it divides.
    axes, *rest = sharding.spec
    shards = len(x) // sharding.shard_shape(x.shape)[0]
    spec = PartitionSpec(None if len(rows) % shards else axes, *rest)
    return x.at[rows].get(out_sharding=NamedSharding(sharding.mesh, spec))
