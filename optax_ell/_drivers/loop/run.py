"""The loop: scans over blocks, groups and steps; or while loops around a line search.

`minimize`'s default optimizer has such a search.
"""

import math
from collections.abc import Callable
from typing import Any

import jax

from optax_ell._drivers.loop.objective import Objective
from optax_ell._drivers.loop.stages import Run, State
from optax_ell._drivers.loop.step import OVERTIME
from optax_ell._drivers.loop.terms import MAX_REVIEWS
from optax_ell._interface import NO_REVERSE_MODE
from optax_ell._numerics.checks import is_eager
from optax_ell._numerics.forward_only import forward_only
from optax_ell._numerics.lanes import any_lane
from optax_ell._result import Result

_GROUP = 10  # The most steps between two chances to skip the rest.


def run_loop(objective: Objective, start: Any) -> Result:
    """Takes steps from `start` until every lane has stopped and has been reviewed."""
    return (_search_loop if objective.searches else _scan_loop)(objective, start)


def _scan_loop(objective: Objective, start: Any) -> Result:
    """A finished run skips whole blocks and groups.

    A group has no such branch, which would keep XLA from moving constant work out of it.
    There a mask holds the lanes that have stopped.
    """
    max_steps = max(objective.settings.max_steps, 1)
    steps = math.ceil(max_steps / math.ceil(max_steps / _GROUP))
    groups = math.ceil(_block_size(objective) / steps)
    blocks = math.ceil((max_steps + OVERTIME) / (groups * steps))
    run = Run(objective, start, steps)
    blocks += MAX_REVIEWS if run.review.examines else 0  # Each cuts a block short.

    def group(state: State) -> State:
        after, figures = jax.lax.scan(lambda x, _: run.step(x), state, length=steps)
        return run.log(state, after, figures)

    def block(state: State) -> State:
        return _repeat(group, state, groups, run.is_running)

    if not is_eager():  # Reverse mode then stores one block at a time.
        block = jax.checkpoint(block)
    state = _repeat(lambda x: run.end_block(block(x)), run.begin(), blocks, run.is_open)
    return run.finish(state)


def _repeat(
    body: Callable[[State], State], state: State, count: int, busy: Callable[..., Any]
) -> State:
    """Applies `body` up to `count` times, while any lane is `busy`."""
    once = lambda x, _: (jax.lax.cond(any_lane(busy(x)), body, lambda x: x, x), None)
    return jax.lax.scan(once, state, length=count)[0]


def _search_loop(objective: Objective, start: Any) -> Result:
    """The one exception. A line search has no reverse mode to lose, so it gets while loops.

    A scan's branch would copy the memory of L-BFGS, and make a step a third slower.
    """
    run, size = Run(objective, start, 1), _block_size(objective)

    def step(both: tuple[int, State]) -> tuple[int, State]:
        return both[0] + 1, run.log(both[1], *run.step(both[1]))

    def block(state: State) -> State:
        unfinished = lambda both: (both[0] < size) & any_lane(run.is_running(both[1]))
        return run.end_block(jax.lax.while_loop(unfinished, step, (0, state))[1])

    state = jax.lax.while_loop(lambda x: any_lane(run.is_open(x)), block, run.begin())
    return run.finish(forward_only(state, NO_REVERSE_MODE))


def _block_size(objective: Objective) -> int:
    """A lane that stops waits for its block's end, so that a sweep pays for few reviews."""
    max_steps = objective.settings.max_steps
    if objective.settings.progress:  # The bar moves once for each block.
        return math.ceil(max_steps / 100)
    return math.isqrt(max_steps + OVERTIME)
