"""A tqdm bar fed from inside a compiled loop."""

from typing import Any

import jax

from optax_ell._numerics.checks import import_extra
from optax_ell._numerics.lanes import any_lane

_MAX_TICKS = 100


class ProgressBar:
    """One bar for each execution of a run, or of a whole sweep."""

    def __init__(self, max_steps: int, block_size: int) -> None:
        self._tqdm = import_extra("tqdm.auto", "progress").tqdm
        self._max_steps = max_steps
        self._stride = block_size * -(-max_steps // (block_size * _MAX_TICKS))
        self._bar: Any = None

    def tick(self, steps: jax.Array, running: jax.Array) -> None:
        """Reports `steps` done, at most `_MAX_TICKS` times and once at the end.

        Nothing here differs between lanes, so `vmap` leaves one callback, not many.
        """
        last = (steps >= self._max_steps) | ~any_lane(running)
        jax.lax.cond(
            last | (steps % self._stride == 0),
            lambda: jax.debug.callback(self._show, steps, last),
            lambda: None,
        )

    def _show(self, steps: Any, last: Any) -> None:
        if self._bar is None:
            self._bar = self._tqdm(total=self._max_steps, unit="step")
        self._bar.update(int(steps) - self._bar.n)
        if last:
            self._bar.close()
            self._bar = None
