"""JAX's control flow for a run: blocks of steps, repeated until every lane is done."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_ell._drivers.loop.objective import Objective
from optax_ell._drivers.loop.stages import State
from optax_ell._drivers.loop.step import RECOVERY_STEPS
from optax_ell._numerics.checks import is_eager
from optax_ell._numerics.forward_only import forward_only
from optax_ell._numerics.lanes import any_lane
from optax_ell._numerics.meshes import vary_like
from optax_ell._numerics.trees import cast_like

Stage = Callable[[State], State]

# The most steps in a group. A finished run wastes the rest of its group, and each group
# costs a branch.
_MAX_GROUP = 10
# A progress bar moves after each block, so such a run has this many.
_PROGRESS_BLOCKS = 100


def choose_loops(objective: Objective, max_checks: int) -> "Scans | WhileLoops":
    max_steps = objective.settings.max_steps
    if objective.settings.progress:
        block_size = math.ceil(max_steps / _PROGRESS_BLOCKS)
    else:
        # Reverse mode stores the start of every block and all of one block, so blocks of
        # √max_steps take the least memory.
        block_size = math.isqrt(max_steps + RECOVERY_STEPS)
    if objective.has_line_search:
        return WhileLoops(block_size)
    return Scans(max(max_steps, 1), block_size, max_checks)


class Scans:
    """Scans over blocks, groups and steps, which JAX can differentiate in reverse.

    A finished run skips whole blocks and groups. Within a group there is no such branch,
    which would keep XLA from moving constant work out of the loop. A mask holds the lanes
    that have stopped.
    """

    def __init__(self, max_steps: int, block_size: int, max_checks: int) -> None:
        self.steps_per_group = math.ceil(max_steps / math.ceil(max_steps / _MAX_GROUP))
        self._groups = math.ceil(block_size / self.steps_per_group)
        steps_per_block = self._groups * self.steps_per_group
        steps = max_steps + RECOVERY_STEPS
        # Each check may cut a block short.
        self._blocks = max_checks + math.ceil(steps / steps_per_block)

    def repeat_until_done(self, state: State, step: Stage, between_blocks: Stage) -> State:
        traced_step, state = _prepare(step, state)

        def group(state: State) -> State:
            body = lambda state, _: traced_step(state)
            after, entries = jax.lax.scan(body, state, length=self.steps_per_group)
            return _log(state, after, entries)

        def block(state: State) -> State:
            return _scan_while(_any_running, group, state, self._groups)

        if not is_eager():  # Reverse mode then stores one block at a time.
            block = jax.checkpoint(block)
        whole_block = lambda state: between_blocks(block(state))
        return _scan_while(_any_unfinished, whole_block, state, self._blocks)


class WhileLoops:
    """For a line search, as in `minimize`'s default. It has no reverse mode to lose.

    A scan's branch would copy the memory of L-BFGS, and make a step a third slower.
    """

    steps_per_group = 1

    def __init__(self, block_size: int) -> None:
        self._block_size = block_size

    def repeat_until_done(self, state: State, step: Stage, between_blocks: Stage) -> State:
        traced_step, state = _prepare(step, state)

        def counted_step(both: tuple[int, State]) -> tuple[int, State]:
            count, state = both
            return count + 1, _log(state, *traced_step(state))

        def whole_block(state: State) -> State:
            unfinished = lambda both: (both[0] < self._block_size) & _any_running(both[1])
            return between_blocks(
                jax.lax.while_loop(unfinished, counted_step, (0, state))[1]
            )

        state = jax.lax.while_loop(_any_unfinished, whole_block, state)
        return forward_only(state)


def _prepare(step: Stage, state: State) -> tuple[Callable[[State], Any], State]:
    """`step` with its entry for the trace, and `state` in the dtypes that a step leaves.

    An optimizer may start with a weakly typed scalar, whose dtype its update changes.
    """

    def with_entry(before: State) -> tuple[State, Any]:
        state = vary_like(step(before), lambda: before)
        return state, (state.lane.good.value, state.lane.good.grad_norm)

    if is_eager():
        return with_entry, state
    jitted = jax.jit(with_entry)  # So that it is traced only once.
    like = jax.eval_shape(jitted, state)[0]
    cast = lambda x, y: cast_like(x, y) if x.dtype != y.dtype else x
    return jitted, jax.tree.map(cast, jax.tree.map(jnp.asarray, state), like)


def _log(before: State, after: State, entries: Any) -> State:
    """Writes the steps that led from one state to the other into the trace."""
    history = after.history.log(entries, before.lane.current.num_steps + 1)
    return after._replace(history=history)


def _scan_while(
    busy: Callable[[State], Any], body: Stage, state: State, count: int
) -> State:
    once = lambda x, _: (jax.lax.cond(busy(x), body, lambda x: x, x), None)
    return jax.lax.scan(once, state, length=count)[0]


def _any_running(state: State) -> jax.Array:
    return any_lane(state.lane.running)


def _any_unfinished(state: State) -> jax.Array:
    return any_lane(~state.lane.done)
