"""A tqdm bar fed from inside a compiled loop."""

from typing import Any

import jax

from optax_ell._numerics.checks import import_extra
from optax_ell._numerics.lanes import any_lane, max_of_lanes


class ProgressBar:
    """One bar for each execution of a run, or of a whole sweep.

    No callback's argument differs between lanes, so `vmap` leaves one call, not many.
    """

    def __init__(self, max_steps: int) -> None:
        self._tqdm = import_extra("tqdm.auto", "progress").tqdm
        self._max_steps = max_steps
        self._bar: Any = None

    def show(self, steps: jax.Array, running: jax.Array) -> None:
        show = lambda: jax.debug.callback(self._show, max_of_lanes(steps), False)
        jax.lax.cond(any_lane(running), show, lambda: None)

    def close(self, steps: jax.Array) -> None:
        jax.debug.callback(self._show, max_of_lanes(steps), True)

    def _show(self, steps: Any, last: Any) -> None:
        bar = self._bar
        if bar is None:
            bar = self._tqdm(total=self._max_steps, unit="step")
        bar.update(max(min(int(steps), self._max_steps) - bar.n, 0))
        self._bar = None if last else bar
        if last:
            bar.close()
