"""When a check is due and what follows from it, rule by rule. No run is compiled."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

import optax_ell as oe
from optax_ell._drivers.loop import decisions, policies, schedules
from optax_ell._drivers.loop.schedules import NewtonSchedule, PlainSchedule
from optax_ell._findings import Finding
from optax_ell._solution.classify import Verdict

EPS, YES, NO = float(np.finfo("float32").eps), np.True_, np.False_
# A minimum that is not yet precise, in a run that is still making progress.
VERDICT = {
    "finding": int(Finding.MINIMUM),
    "distance": 2.0,
    "gain": 1e-3,
    "loss_scale": 2.0,
}
VERDICT = dict.fromkeys(Verdict._fields, False) | VERDICT
SITUATION = dict.fromkeys(decisions.Situation._fields, False) | {
    "value": 1.0,
    "grad_norm": 0.1,
    "best_value": 2.0,
    "best_gain": 1.0,
    "previous_finding": int(Finding.STEP),
}


def build(kind, usual, changes):
    return kind(**{name: jnp.asarray(changes.get(name, x)) for name, x in usual.items()})


def verdict(**changes):
    return build(Verdict, VERDICT, changes)


PRECISE, SMALL, LAST = {"distance": 0.99}, {"small_gradient": True}, {"last_chance": True}
FLAT, NO_MINIMUM = {"flat": True}, {"finding": int(Finding.SADDLE)}
NO_PROGRESS = {"best_value": 1.0, "best_gain": 1e-3}
DIVERGING = {"finding": int(Finding.RUNS_OFF), "diverging": True}
AGAIN = {"previous_finding": int(Finding.RUNS_OFF)}
# What differs from the above, and the decisions with a line search and without one.
DECISIONS = [
    ({}, "GO_ON", "GO_ON"),
    (PRECISE, "GO_ON", "GO_ON"),
    (SMALL, "GO_ON", "ACCEPT"),
    (SMALL | PRECISE, "ACCEPT", "ACCEPT"),
    (SMALL | {"distance": 1.01}, "GO_ON", "ACCEPT"),
    (SMALL | PRECISE | FLAT, "GO_ON", "ACCEPT"),
    (SMALL | PRECISE | NO_MINIMUM, "GO_ON", "GO_ON"),
    (PRECISE | FLAT | {"best_value": 1 + 0.9 * EPS**0.75}, "ACCEPT", "GO_ON"),
    (PRECISE | FLAT | {"best_value": 1 + 1.1 * EPS**0.75}, "GO_ON", "GO_ON"),
    (PRECISE | {"value": 0.0, "best_value": 1.9 * EPS**2}, "ACCEPT", "GO_ON"),
    (PRECISE | {"value": 0.0, "best_value": 2.1 * EPS**2}, "GO_ON", "GO_ON"),
    ({"at_noise": True}, "ACCEPT", "ACCEPT"),
    (LAST, "GO_ON", "GO_ON"),
    (LAST | PRECISE, "ACCEPT", "ACCEPT"),
    (LAST | PRECISE | FLAT, "GO_ON", "ACCEPT"),
    (LAST | SMALL | FLAT, "ACCEPT", "ACCEPT"),
    (NO_PROGRESS, "ACCEPT", "GO_ON"),
    (NO_MINIMUM | NO_PROGRESS, "GIVE_UP", "GO_ON"),
    (NO_MINIMUM | NO_PROGRESS | {"best_value": 1 + EPS}, "GO_ON", "GO_ON"),
    (NO_MINIMUM | NO_PROGRESS | {"best_gain": 1.01e-3}, "GO_ON", "GO_ON"),
    ({"grad_norm": 0.0}, "ACCEPT", "ACCEPT"),
    (NO_MINIMUM | {"grad_norm": 0.0}, "GIVE_UP", "GIVE_UP"),
    (NO_MINIMUM | {"stalled": True}, "GO_ON", "GO_ON"),
    (NO_MINIMUM | {"stalled": True} | LAST, "GIVE_UP", "GIVE_UP"),
    (DIVERGING, "GO_ON", "GO_ON"),
    (DIVERGING | {"best_value": 1.0029}, "GIVE_UP", "GIVE_UP"),
    (DIVERGING | {"best_value": 1.0031}, "GO_ON", "GO_ON"),
    (DIVERGING | AGAIN, "GIVE_UP", "GIVE_UP"),
    (DIVERGING | AGAIN | {"diverging": False}, "GO_ON", "GO_ON"),
]


@pytest.mark.parametrize(("changes", "with_search", "without"), DECISIONS)
def test_decisions(changes, with_search, without):
    inputs = verdict(**changes), build(decisions.Situation, SITUATION, changes)
    rules = decisions.decide_with_line_search, decisions.decide_without_line_search
    decided = [decisions.Decision(int(decide(*inputs))).name for decide in rules]
    assert decided == [with_search, without]


def point(value=1.0, grad_norm=1.0, step=0, size=3):
    numbers = map(jnp.asarray, (value, grad_norm, step))
    return oe.Iterate(np.zeros(size), *numbers, None, None)


def newton(check_now=False):
    return NewtonSchedule.first(point(), 1.0, check_now)


def plain(checks=10):
    return PlainSchedule.first(point(), checks)


def is_due(schedule, search_failed=NO, **where):
    return schedule.after_step(point(**where), YES).is_due(point(**where), search_failed)


def idle_steps_until_due(schedule):
    for count in range(1, 100):
        schedule = schedule.after_step(point(), YES)
        if schedule.is_due(point(), NO):
            return count, schedule
    return None, schedule


@pytest.mark.parametrize(
    ("make", "due", "not_due"),
    [
        (newton, {"grad_norm": 0.99e-5}, {"grad_norm": 1.01e-5}),
        (plain, {"grad_norm": 0.99e-5}, {"grad_norm": 1.01e-5}),
        (newton, {"value": 1 - 15 * EPS}, {"value": 1 - 17 * EPS}),  # The scale is 2.
        (newton, {"search_failed": YES}, {}),
        (newton, {"step": 4 * 3 + 16}, {"step": 4 * 3 + 15}),
        (newton, {"step": 3916, "size": 257}, {"step": 3915, "size": 257}),
        (lambda: plain(checks=0), {"grad_norm": 0.0}, {"grad_norm": 1e-30}),
    ],
)
def test_when_a_check_is_due(make, due, not_due):
    falling = {"value": 0.5}
    assert is_due(make(), **falling | due) and not is_due(make(), **falling | not_due)


@pytest.mark.parametrize(("make", "waits"), [(newton, [1, 2, 4]), (plain, [16, 48])])
def test_each_check_for_idling_lengthens_the_wait(make, waits):
    schedule = make()
    for wait in waits:
        count, schedule = idle_steps_until_due(schedule)
        assert count == wait
        schedule = schedule.after_check(point(), verdict(**NO_MINIMUM))


@pytest.mark.parametrize(("changes", "wait"), [({}, 1), (FLAT, 2)])
def test_near_an_isolated_minimum_one_idle_step_is_enough(changes, wait):
    schedule = idle_steps_until_due(newton())[1].after_check(point(), verdict(**changes))
    assert idle_steps_until_due(schedule)[0] == wait


def test_the_patience_outlasts_any_number_of_checks():
    schedule = newton()
    for _ in range(40):
        schedule = schedule.after_check(point(), verdict())
    assert not is_due(schedule, value=0.995)


@pytest.mark.parametrize(
    ("progress", "idle"),
    [
        ({"value": 1 - 9 * EPS}, {"value": 1 - 7 * EPS}),
        ({"grad_norm": 0.49}, {"grad_norm": 0.51}),
    ],
)
def test_what_counts_as_idle_without_newtons_step(progress, idle):
    counts = [plain().after_step(point(**x), YES).idle_steps for x in (progress, idle)]
    assert counts == [0, 1]


@pytest.mark.parametrize("make", [newton, plain])
@pytest.mark.parametrize(("distance", "share"), [(2.0, 1e-2), (100.0, 1e-3), (1e9, 1e-4)])
def test_a_check_at_a_small_gradient_asks_for_a_smaller_one(make, distance, share):
    after = lambda norm: make().after_check(
        point(grad_norm=norm), verdict(distance=distance)
    )
    assert float(after(1e-6).grad_tol) == pytest.approx(1e-6 * share, rel=1e-5, abs=0)
    assert float(after(1e-4).grad_tol) == pytest.approx(1e-5)


def test_an_unexpected_fall_outdates_the_preconditioner_and_is_then_expected():
    schedule = newton().after_check(point(), verdict(gain=1e-3))
    assert is_due(schedule, value=0.989) and not is_due(schedule, value=0.991)
    schedule = schedule.after_check(point(0.98), verdict(gain=0.0))
    assert is_due(schedule, value=0.779) and not is_due(schedule, value=0.781)
    schedule = newton().after_check(point(), verdict(gain=0.0))
    assert is_due(schedule, value=1 - 1.9e-5) and not is_due(schedule, value=1 - 1.7e-5)


def test_a_scan_runs_out_of_scheduled_checks():
    for checks, wait in [(2, 64), (1, None)]:
        schedule = plain(checks)._replace(idle_steps=16).after_check(point(), verdict())
        assert idle_steps_until_due(schedule._replace(idle_steps=0))[0] == wait


@pytest.mark.parametrize(
    ("small", "size", "bad"),
    [(0.9e-3, 2, True), (1.1e-3, 2, False), (0, 2, False), (1e-9, 257, False)],
)
def test_a_badly_scaled_gradient_is_checked_before_any_step(small, size, bad):
    grad = np.float32([1] + [small] * (size - 1))
    check_now = schedules.is_badly_scaled(grad, jnp.float32(1))
    assert newton(check_now).after_step(point(), NO).is_due(point(), NO) == bad


@pytest.mark.parametrize(
    ("run", "policy", "decide"),
    [
        ({"tol": 1e-3, "has_own_search": True}, policies.NoCheck, None),
        ({"stochastic": True}, policies.NoCheck, None),
        (
            {"has_own_search": True},
            policies.WithNewtonStep,
            decisions.decide_with_line_search,
        ),
        ({"has_line_search": True}, policies.JudgeOnly, decisions.decide_with_line_search),
        ({}, policies.JudgeOnly, decisions.decide_without_line_search),
    ],
)
def test_the_choice_of_policy(run, policy, decide):
    usual = dict.fromkeys(["stochastic", "has_own_search", "has_line_search"], False)
    chosen = policies.choose_policy(SimpleNamespace(**usual | {"tol": None} | run))
    assert type(chosen) is policy and getattr(chosen, "decide", None) is decide
