"""States of format 0.2, which hold no origin and no distance, resume as they are."""

import jax
import numpy as np
import pytest

import optax_ell as oe
from tests.helpers import assert_trees_close, loss, start, stepper
from tests.test_saved import STATES, unpickle

OPTIMIZER = oe.ell_adam()


def restore(path, like):
    import orbax.checkpoint as ocp

    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(STATES / path, like)


def in_a_result():
    result = unpickle("results-0.2")["ell_adam"]
    return result.params, result.opt_state


SAVED = {
    "pickle": lambda: unpickle("ell_adam-0.2"),
    "result": in_a_result,
    # After 40 steps on `helpers.loss`, well past the warm-up.
    "orbax": lambda: restore("ell_adam-0.2.orbax", [start(), OPTIMIZER.init(start())]),
}


@pytest.mark.filterwarnings("ignore:jax.sharding.SingleDeviceSharding")  # Inside Orbax.
@pytest.mark.parametrize("load", SAVED.values(), ids=SAVED)
def test_it_sets_out_anew_from_its_rate_and_reaches_the_minimum(load):
    params, saved = jax.tree.map(np.asarray, load())
    step = stepper(OPTIMIZER)
    carry = step(params, saved)
    assert_trees_close(carry[1].slow_moment, params, rtol=0)
    assert carry[1].persistence.distance == pytest.approx(saved.ell_rate, rel=1e-2)
    assert carry[1].num_updates == saved.num_updates + 1
    for _ in range(300):
        carry = step(*carry)
    assert loss(carry[0]) == pytest.approx(20 * np.exp(0.5), rel=1e-3)
