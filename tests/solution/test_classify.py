"""Each rule of the classification, on both sides of its threshold. No run is compiled."""

import numpy as np
import pytest

from optax_ell._findings import Finding
from optax_ell._solution.classify import Measurements, classify

SCALE = 10.0
TRUE = (
    "hessian_finite",
    "hessian_complete",
    "all_determined",
    "finite_nearby",
    "slope_turns",
)
FALSE = (
    *(
        "concave",
        "concave_slope",
        "curvature_changes",
        "step_is_inward",
        "step_meets_bound",
    ),
    *("inflects", "loss_fades", "saturated", "exact_fit"),
)
AT_A_MINIMUM = (
    dict.fromkeys(Measurements._fields, 0.0)
    | dict.fromkeys(TRUE, True)
    | dict.fromkeys(FALSE, False)
    | {"loss_scale": SCALE, "reference_slope": 5.0, "eps": 2.0**-23}
)


def verdict(**changes):
    fields = {name: np.asarray(x) for name, x in (AT_A_MINIMUM | changes).items()}
    return classify(Measurements(**fields | {"eps": float(fields["eps"])}))


STEEP, NO_HESSIAN = {"sensitivity": 1.0}, {"hessian_finite": False}
DRIFTING = {"step_length": 2.0, "slope_turns": False}
# A measurement, its threshold, the findings below and above that, and what else holds.
THRESHOLDS = [
    ("sensitivity", 3e-3 * SCALE, "EDGE", "FALLS", {"finite_nearby": False}),
    ("sensitivity", 3e-3 * SCALE, "MINIMUM", "FALLS", NO_HESSIAN),
    ("steepening", 1e19, "MINIMUM", "FALLS", STEEP),
    ("grad_norm", 1e-5, "MINIMUM", "NO_HESSIAN", NO_HESSIAN),
    ("grad_norm", 1e-7, "MINIMUM", "NO_HESSIAN", NO_HESSIAN | {"reference_slope": 0.01}),
    ("steepening", 333, "ROUGH", "FALLS", {"hidden_gain": 1.0}),
    ("hidden_gain", 3e-3 * SCALE, "MINIMUM", "ROUGH", {}),
    ("gain", 9e-6 * SCALE, "MINIMUM", "STEP", {}),
    ("gain", 2e-4, "MINIMUM", "STEP", {"value_noise": 2e-4 - 9e-6 * SCALE}),
    ("gain", 4 * 2.0**-23 * SCALE, "RUNS_OFF", "STEP", DRIFTING),
    ("step_length", 1, "MINIMUM", "STEP", {}),
    ("step_length", 1, "MINIMUM", "RUNS_OFF", {"slope_turns": False}),
    ("flat_slope", 1e-7 * SCALE, "MINIMUM", "SADDLE", {}),
    ("flat_slope", 2.0**-39 * SCALE, "MINIMUM", "SADDLE", {"eps": 2.0**-52}),
    ("entry_fall", 1e-7 * SCALE, "MINIMUM", "SADDLE", {}),
    ("inward_fall", 9e-6 * SCALE, "MINIMUM", "PLATEAU", {}),
]
# A flag, the findings when it is false and true, and what else holds.
FLAGS = [
    ("finite_nearby", "EDGE", "MINIMUM", {}),
    ("loss_fades", "MINIMUM", "RUNS_OFF", {}),
    ("slope_turns", "RUNS_OFF", "STEP", {"step_length": 2.0}),
    ("curvature_changes", "MINIMUM", "RUNS_OFF", {"slope_turns": False}),
    ("step_is_inward", "RUNS_OFF", "PLATEAU", DRIFTING),
    ("concave", "MINIMUM", "SADDLE", {}),
    ("concave_slope", "SADDLE", "PLATEAU", {"concave": True}),
    ("inflects", "MINIMUM", "SADDLE", {}),
    ("inflects", "MINIMUM", "STEP", {"gain": 1e-8}),
    ("saturated", "MINIMUM", "PLATEAU", {}),
    ("exact_fit", "PLATEAU", "MINIMUM", {"saturated": True}),
]


def finding(**changes):
    return Finding(int(verdict(**changes).finding)).name


@pytest.mark.parametrize(("name", "threshold", "below", "above", "given"), THRESHOLDS)
def test_thresholds(name, threshold, below, above, given):
    found = [finding(**given, **{name: factor * threshold}) for factor in (0.99, 1.01)]
    assert found == [below, above]


@pytest.mark.parametrize(("name", "false", "true", "given"), FLAGS)
def test_flags(name, false, true, given):
    assert [finding(**given, **{name: flag}) for flag in (False, True)] == [false, true]


@pytest.mark.parametrize("name", ["hidden_gain", "step_length"])
def test_a_nan_is_no_minimum(name):
    assert not verdict(**{name: np.nan}).minimum


@pytest.mark.parametrize(
    ("quality", "holds", "fails"),
    [
        ("flat", {"all_determined": False}, {}),
        ("flat", NO_HESSIAN, {}),
        ("flat", {"hessian_complete": False}, {}),
        ("unresolved", {"hessian_complete": False}, {"all_determined": False}),
        ("precise", {"precise_step_length": 0.99}, {"precise_step_length": 1.01}),
        ("precise", {"gain": 0.99e-7 * SCALE}, {"gain": 1.01e-7 * SCALE}),
        ("precise", {}, {"step_meets_bound": True}),
        ("at_noise", {}, {"gain": 1e-20}),
        ("at_noise", {}, {"step_meets_bound": True}),
        ("diverging", {"loss_fades": True}, {"loss_fades": True, "gain": 5e-6 * SCALE}),
        ("diverging", STEEP | {"steepening": 2e19}, STEEP | {"finite_nearby": False}),
        (
            "diverging",
            STEEP | NO_HESSIAN | {"value_noise": 3.1e-3 * SCALE},
            STEEP | NO_HESSIAN | {"value_noise": 2.9e-3 * SCALE},
        ),
    ],
)
def test_the_other_parts_of_a_verdict(quality, holds, fails):
    assert getattr(verdict(**holds), quality) and not getattr(verdict(**fails), quality)
