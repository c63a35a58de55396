import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import optax_ell as oe
from tests.helpers import lane, x_minus_log

L0, L1 = [0.1, 2.0, 1e3], [0.0, 0.01]


@pytest.fixture(scope="module")
def sweep():
    run = lambda ell: oe.minimize(x_minus_log, 3.0, oe.ell_gd(ell), max_steps=50)
    yield jax.vmap(jax.vmap(run))(oe.Affine.grid(L0, L1))
    plt.close("all")


def test_a_curve_ends_where_its_run_did(sweep):
    result = lane(sweep, 1, 0)
    (line,) = oe.plot.convergence(result, minimum=1.0).lines
    assert line.get_xdata()[-1] == result.num_steps < 50
    np.testing.assert_allclose(line.get_ydata()[0], 2 - np.log(3), rtol=1e-6)


def test_many_results_get_one_label_each_and_failures_a_cross(sweep):
    ax = oe.plot.convergence({"sweep": sweep, "one": lane(sweep, 1, 0)})
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["sweep", "one"]
    assert sorted(line.get_marker() for line in ax.lines) == ["None"] * 5 + ["x"] * 2
    assert len(oe.plot.convergence([lane(sweep, 1), lane(sweep, 2)]).lines) == 4


def test_the_heat_map_marks_failed_and_unfinished_lanes(sweep):
    ax = oe.plot.sweep(sweep, l0=L0, l1=L1)
    ax.figure.canvas.draw()
    crosses, dots = (points.get_offsets().tolist() for points in ax.collections)
    assert (crosses, dots) == ([[0, 0], [0, 1]], [[2, 0], [2, 1]])
    assert ax.images[0].get_array()[0].tolist() == [None, sweep.num_steps[1, 0], 50]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["0", "0.01"]


def test_the_cloud_is_drawn_under_its_ell():
    ax = oe.plot.curvature([1.0, 10.0], [2.0, 9.0], lambda s: 2 + s)
    assert ax.collections[0].get_offsets().tolist() == [[1, 2], [10, 9]]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), ax.lines[0].get_xdata() + 2, 1e-6)


def test_bad_input_is_named(sweep, monkeypatch):
    with pytest.raises(TypeError, match="`results`"):
        oe.plot.convergence([1.0])
    with pytest.raises(ValueError, match="two lane axes"):
        oe.plot.sweep(sweep, l1=L1, l0=L0)
    with pytest.raises(ValueError, match="`color`"):
        oe.plot.sweep(sweep, l0=L0, l1=L1, color="red")
    with pytest.raises(ValueError, match="`grad_norms`"):
        oe.plot.curvature([0.0], [1.0], oe.Constant(1))
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        oe.plot.convergence(sweep)
