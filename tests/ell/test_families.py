import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_ell as oe
from tests.helpers import exact_ell

FAMILIES = [
    oe.Constant(2),
    oe.Affine(2, 3),
    oe.Power(2, 3, 1.5),
    oe.Power(2, 3, 0),
    oe.Exponential(2, 3),
]


@pytest.mark.parametrize("ell", FAMILIES, ids=repr)
def test_families_follow_their_formulas(ell):
    s = np.array([0.0, 0.5, 7.0])
    expected = [float(exact_ell(ell)(x)) for x in s]
    np.testing.assert_allclose(ell(s), expected, rtol=1e-6)
    np.testing.assert_allclose(jax.jit(lambda e: e(s))(ell), expected, rtol=1e-6)


def test_zero_l1_is_constant_where_the_growth_overflows():
    assert oe.Power(2, 0, 8)(1e30) == oe.Exponential(2, 0)(1e3) == 2


def test_parameters_are_differentiable_even_if_given_as_integers():
    grad = jax.grad(lambda ell: -ell(2.0))(oe.Power(1, 3, 2))
    np.testing.assert_allclose(jax.tree.leaves(grad), [-1, -4, -12 * np.log(2)], 1e-6)


def test_families_are_frozen_comparable_and_readable():
    ell = oe.Affine(1, 2)
    with pytest.raises(dataclasses.FrozenInstanceError):
        ell.l0 = 3
    assert {ell: "found"}[oe.Affine(1.0, 2.0)] == "found"
    assert repr(ell) == "Affine(l0=1.0, l1=2.0)"


@pytest.mark.parametrize(
    ("make", "error", "names"),
    [
        (lambda: oe.Constant(0), ValueError, "`l0`.*above 0"),
        (lambda: oe.Affine(-1, 1), ValueError, "`l0`"),
        (lambda: oe.Affine(1, -1), ValueError, "`l1`.*use 0"),
        (lambda: oe.Power(1, 1, -0.5), ValueError, "`rho`"),
        (lambda: oe.Power(1, np.nan, 1), ValueError, "`l1`.*nan"),
        (lambda: oe.Exponential(np.inf, 1), ValueError, "`l0`"),
        (lambda: oe.Affine(jnp.array([1.0, 0.0]), 1), ValueError, "`l0`"),
        (lambda: oe.Affine("1", 1), TypeError, "`l0`"),
        (lambda: oe.Affine(1, 1j), TypeError, "`l1`"),
        (lambda: oe.Affine(np.ones(2), np.ones(3)), ValueError, "Affine.grid"),
        (lambda: oe.Affine.grid(1.0), TypeError, "l0, l1"),
        (lambda: oe.Affine.grid(1.0, np.ones((2, 2))), ValueError, "`l1`"),
    ],
)
def test_bad_parameters_are_named(make, error, names):
    with pytest.raises(error, match=names):
        make()


def test_constants_are_checked_under_jit_too():
    with pytest.raises(ValueError, match="`l1`"):
        jax.jit(lambda l0: oe.Affine(l0, -1.0))(1.0)


def test_grid_has_one_axis_per_vector_in_field_order():
    with pytest.raises(ValueError, match="in the order l1, rho"):
        oe.Power.grid(rho=[1, 2], l0=5, l1=[10, 20, 30])
    with pytest.raises(ValueError, match="limit is 1e8"):
        oe.Affine.grid(range(1, 10**10), [1, 2])
    grid = oe.Power.grid(l1=[10, 20, 30], l0=5, rho=[1, 2])
    np.testing.assert_array_equal(grid.l0, np.full((3, 2), 5))
    np.testing.assert_array_equal(grid.l1, [[10, 10], [20, 20], [30, 30]])
    np.testing.assert_array_equal(grid.rho, [[1, 2]] * 3)


def test_import_starts_no_backend_changes_no_setting_and_needs_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import optax_ell
optax_ell.ell_gd(optax_ell.Affine(1, 1))
assert {name: jax.config.values[name] for name in before} == before
assert not {"matplotlib", "tqdm", "xarray"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # An error once a backend has started.
"""
    subprocess.run([sys.executable, "-c", script], check=True)
