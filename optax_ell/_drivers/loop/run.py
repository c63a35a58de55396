"""The main loop. Each of its stages is a method of `Stages`."""

from typing import Any

from optax_ell._drivers.loop.loops import choose_loops
from optax_ell._drivers.loop.objective import Objective
from optax_ell._drivers.loop.policies import choose_policy
from optax_ell._drivers.loop.stages import Stages, State
from optax_ell._result import Result


def run_loop(objective: Objective, start: Any) -> Result:
    """Takes steps from `start` until every lane is done.

    A lane that stops waits until the block of steps ends. The lanes of a sweep then share
    their optimality checks, which cost far more than a step.
    """
    policy = choose_policy(objective)
    loops = choose_loops(objective, policy.max_checks)
    stages = Stages(objective, policy, start, loops.steps_per_group)

    def step(state: State) -> State:
        state = stages.take_step(state)
        state = stages.show_point_to_user(state)
        state = stages.end_if_user_says_stop(state)
        return stages.halt_if_ended_or_check_is_due(state)

    def between_blocks(state: State) -> State:
        state = stages.check_waiting_lanes(state)
        return stages.show_progress(state)

    state = stages.first_state()
    state = loops.repeat_until_done(state, step, between_blocks)
    return stages.make_result(state)
