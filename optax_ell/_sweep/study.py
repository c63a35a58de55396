"""What a sweep returns. Pickles name this module."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.tree_util import GetAttrKey, SequenceKey

from optax_ell._dataset import Variables, floats, name_of, real_parts, worst_if_failed
from optax_ell._numerics.checks import is_readable
from optax_ell._sweep import directory as files
from optax_ell._sweep.axes import listed, place_of
from optax_ell._sweep.cells import Cells, default_score, is_result, rank_cells, results_in


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sweep:
    """The outcome of `sweep`: a pytree that knows what each of its lanes was given.

    Attributes:
        result: What `run` returned. Each leaf starts with the sweep's axes, in their order.
        axes: The labels along each axis, by its name.

    >>> import optax_ell as oe
    >>> study = oe.sweep(lambda x, y: (x - y) ** 2, dict(x=[0.1, 2, 3], y=[1, 2, 4]))
    >>> print(study, study.sel(x=3).result, study.best("x"))
    Sweep(x=[0.1, 2, 3], y=[1, 2, 4]) [4. 1. 1.] {'x': 2.0}
    """

    result: Any
    axes: dict[str, Any]

    def sel(self, /, **labels: Any) -> "Sweep":
        """Picks one value along each of the named axes, and drops those axes."""
        self._places(list(labels))
        pick = lambda name, x: (
            place_of(name, x, labels[name]) if name in labels else slice(None)
        )
        index = [pick(name, x) for name, x in self.axes.items()]
        axes = {name: x for name, x in self.axes.items() if name not in labels}
        return Sweep(jax.tree.map(lambda x: x[*index, ...], self.result), axes)

    def best(self, *names: str, score: Any = None, failed: Any = None) -> dict[str, Any]:
        """The labels of the cell with the lowest score, which `plot.sweep` would star.

        The other axes are reduced by the median. In it a lane counts as the worst if it is
        `NON_FINITE`, if its loss has risen, or if its score is masked or not finite. For
        "num_steps", so does one that neither converged nor met `stop`.

        Args:
            names: The axes to choose along; by default, all.
            score: As `color` in `plot.sweep`. A function is given `result`.
            failed: Marks lanes, as an array or a function of `result`. A cell with any such
                lane can't be the best.

        Raises:
            ValueError: If no cell qualifies.
        """
        names = names or tuple(self.axes)
        if not names:
            raise ValueError("This sweep has no axis left to choose along. Read `result`.")
        score = default_score(self.result) if score is None else score
        best = self._cells(names, "score", score, failed).best
        if not best[0].size:
            raise ValueError(
                f"No cell of {list(names)} qualifies. In each, `failed` marks a lane, or "
                "half of them failed, rose, or did not finish where steps are the score. "
                "Print the sweep to see how they ended, and widen the axes."
            )
        label = lambda name, place: np.asarray(self.axes[name])[place].item()
        return dict(zip(names, map(label, names, best), strict=True))

    def to_xarray(self) -> Any:
        """Returns an `xarray.Dataset`, with the variables of `Result.to_xarray`.

        Further outputs of `run` become variables too, named by their keys. If there are
        several results, each one's variables have its key as a prefix.
        """
        variables, results = Variables(self.result, self.axes), results_in(self.result)
        named = jax.tree.leaves_with_path(self.result, is_result)
        for path, x in named:
            if is_result(x):
                variables.add_result(x, f"{name_of(path, 'result')}_" * (len(results) > 1))
        for path, x in named:
            # In `(result, audit)`, the place of the audit says nothing.
            own = path[1:] if len(path) > 1 and isinstance(path[0], SequenceKey) else path
            for suffix, part in [] if is_result(x) else real_parts(x):
                if part.dtype.kind not in "bi":
                    part = (
                        floats(part)
                        if len(results) != 1
                        else worst_if_failed(results[0], part)
                    )
                variables.add(
                    name_of(own, "output") + suffix, "output", (*self.axes,), part
                )
        return variables.to_dataset()

    @classmethod
    def load(cls, directory: str | os.PathLike[str]) -> "Sweep":
        """Reads the finished sweep in `directory`, whose pickles you must trust."""
        return cls(*files.load(Path(directory).expanduser()))

    def __repr__(self) -> str:
        text = lambda x: listed(x) if isinstance(x, np.ndarray) else x
        axes = ", ".join(f"{name}={text(x)}" for name, x in self.axes.items())
        readable = [x for x in results_in(self.result) if is_readable(x, x.status)]
        return "\n".join([f"Sweep({axes})", *map(repr, readable)])

    def tree_flatten_with_keys(self) -> tuple[list[Any], Any]:
        """Labels on the host are static, so that `jit` doesn't round them."""
        on_host = lambda x: isinstance(x, np.ndarray)
        static = lambda x: (x.dtype.str, *x.tolist()) if on_host(x) else None
        traced = {name: x for name, x in self.axes.items() if not on_host(x)}
        children = [(GetAttrKey("result"), self.result), (GetAttrKey("axes"), traced)]
        return children, tuple((name, static(x)) for name, x in self.axes.items())

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "Sweep":
        result, traced = children
        return cls(
            result, {n: np.array(x[1:], x[0]) if x else traced[n] for n, x in static}
        )

    def _places(self, names: Sequence[str]) -> list[int]:
        if any(name not in self.axes for name in names) or len(set(names)) < len(names):
            raise ValueError(
                f"Name each axis at most once, from {list(self.axes)}; got {list(names)}."
            )
        return [list(self.axes).index(name) for name in names]

    def _cells(self, names: Sequence[str], option: str, score: Any, failed: Any) -> Cells:
        shape = tuple(map(len, self.axes.values()))
        return rank_cells(self.result, shape, self._places(names), option, score, failed)
