import dataclasses
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest

import optax_ell as oe
from optax_ell._findings import Finding
from tests.helpers import half_square, lane, x_minus_log

L0, L1 = [0.1, 2.0, 1e3], [0.0, 0.01]


@pytest.fixture(scope="module")
def sweep():
    run = lambda ell: oe.minimize(x_minus_log, 3.0, oe.ell_gd(ell), max_steps=50)
    return jax.vmap(jax.vmap(run))(oe.Affine.grid(L0, L1))


@pytest.fixture(scope="module")
def seeds():
    """A stochastic sweep with lanes (3, 2, 4), whose records are k² and −k at step k."""

    def run(ell, key):
        return oe.minimize_stochastic(
            lambda w, rows: half_square(w - rows),
            3.0,
            oe.ell_sgd(ell, ratio=0.2),
            np.linspace(-1, 1, 9),
            key=key,
            batch_size=1,
            max_steps=20,
            record=lambda it: {"square": it.num_steps**2, "minus": -it.num_steps},
            record_every=5,
        )

    keys = jax.random.split(jax.random.key(0), 4)
    over_seeds = lambda ell: jax.vmap(run, (None, 0))(ell, keys)
    return jax.device_get(jax.vmap(jax.vmap(over_seeds))(oe.Affine.grid([2, 4, 8], L1)))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def ended(result, lanes, status, num_steps=7):
    """`result`, as if some of its lanes had ended in this way."""
    changed = {"status": result.status.copy(), "num_steps": result.num_steps.copy()}
    changed["status"][lanes], changed["num_steps"][lanes] = status, num_steps
    return dataclasses.replace(result, **changed)


def risen(result, lanes):
    """A stochastic `result`, as if the loss had risen in some of its lanes."""
    notes = result._bad_start.copy()
    notes[lanes] = Finding.ROSE
    return dataclasses.replace(result, _bad_start=notes)


def marks(ax):
    """The places of each kind of mark."""
    found = {line.get_label(): line.get_xydata().tolist() for line in ax.lines}
    for points in ax.collections:
        found.setdefault(points.get_label(), []).extend(points.get_offsets().tolist())
    return {name: found[name] for name in legend(ax) if name in found}


def shades(ax):
    return ax.images[0].get_array().T.filled(np.inf)


def test_a_curve_ends_where_its_run_did(sweep):
    result = lane(sweep, 1, 0)
    (line,) = oe.plot.convergence(result, minimum=1.0).lines
    assert line.get_xdata()[-1] == result.num_steps < 50
    np.testing.assert_allclose(line.get_ydata()[0], 2 - np.log(3), rtol=1e-6)


def test_many_results_get_one_label_each_and_failures_a_cross(sweep):
    ax = oe.plot.convergence({"sweep": sweep, "one": lane(sweep, 1, 0)})
    assert legend(ax) == ["sweep", "one"]
    assert sorted(line.get_marker() for line in ax.lines) == ["None"] * 5 + ["x"] * 2
    assert len(oe.plot.convergence([lane(sweep, 1), lane(sweep, 2)]).lines) == 4


def test_the_heat_map_marks_failed_and_unfinished_lanes(sweep):
    ax = oe.plot.sweep(sweep, l0=L0, l1=L1)
    ax.figure.canvas.draw()
    crosses, dots = (points.get_offsets().tolist() for points in ax.collections)
    assert (crosses, dots) == ([], [[2, 0], [2, 1]])
    assert ax.images[0].cmap.get_bad().tolist() == [0.88] * 3 + [1]
    assert ax.images[0].get_array()[0].tolist() == [None, sweep.num_steps[1, 0], 50]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["0", "0.01"]


def test_seeds_are_reduced_by_the_median_and_a_failed_one_is_the_worst(seeds):
    color = np.random.default_rng(0).uniform(2, 3, (3, 2, 4))
    color[0, 0], color[1, 0, 0], color[2, 1, :2] = 1.5, 1.1, np.nan
    result = ended(seeds, ([0, 0, 1], 0, [0, 1, 0]), oe.Status.NON_FINITE)
    ax = oe.plot.sweep(result, color=color, minimum=1.0, l0=L0, l1=L1)
    color[0, 0, :2] = color[1, 0, 0] = color[2, 1, :2] = np.inf
    expected = np.median(color, -1) - 1
    np.testing.assert_allclose(shades(ax), expected)
    best = [*np.unravel_index(expected.argmin(), (3, 2))]
    assert marks(ax) == {"no number": [], "best": [best]}
    assert ax.images[0].colorbar.ax.get_ylabel() == "f − f*, median of 4"


def test_a_cell_that_the_user_crosses_out_keeps_its_colour_and_is_not_the_best(seeds):
    color = np.arange(1.0, 25.0).reshape(3, 2, 4)
    ax = oe.plot.sweep(seeds, color=color, failed=color < 6, l0=L0, l1=L1)
    assert shades(ax)[0].tolist() == [2.5, 7.5]
    assert marks(ax) == {"failed": [[0, 0]], "best": [[1, 0]]}  # One lane rules out [0, 1].
    ax = oe.plot.sweep(seeds, color=color, failed=[True, False, False], l0=L0, l1=L1)
    assert marks(ax)["failed"] == [[0, 0], [0, 1]]


def test_a_stochastic_sweep_shows_values_unless_some_lane_converged(seeds):
    ax = oe.plot.sweep(seeds, l0=L0, l1=L1)
    np.testing.assert_allclose(shades(ax), np.median(seeds.value, -1), rtol=1e-6)
    assert list(marks(ax)) == ["lowest on its last batch"]
    result = ended(ended(seeds, 1, oe.Status.CONVERGED), 0, oe.Status.STALLED, 2)
    ax = oe.plot.sweep(result, l0=L0, l1=L1)
    assert shades(ax)[:, 0].tolist() == [2, 7, 20]
    assert marks(ax)["best"] == [[1, 0]] and len(marks(ax)["not converged"]) == 4


def test_a_lane_of_no_steps_does_not_make_the_scale_linear(sweep):
    steps = np.array([[1, 1], [0, 30], [1000, 1000]])
    (image,) = oe.plot.sweep(dataclasses.replace(sweep, num_steps=steps), a=L0, b=L1).images
    assert image.norm(0) == 0 and 0.4 < image.norm(30) < 0.7


@pytest.mark.parametrize("sign", [1, -1])
def test_diverged_cells_do_not_set_the_scale(seeds, sign):
    color = sign * np.arange(1.0, 7.0).reshape(3, 2, 1).repeat(4, -1)
    for cells in (np.s_[0, 0], np.s_[:, 0]):
        color[cells] = 1e17
        (image,) = oe.plot.sweep(seeds, color=color, l0=L0, l1=L1).images
        assert image.get_clim()[1] == 1e17  # A high number alone hides nothing.
        (image,) = oe.plot.sweep(risen(seeds, cells), color=color, l0=L0, l1=L1).images
        assert image.get_clim() == (color.min(), color[color < 1e17].max())
        assert image.colorbar.extend == "max"


def test_one_parameter_gives_a_curve(seeds):
    color = np.arange(24.0).reshape(3, 2, 4)
    ax = oe.plot.sweep(seeds, color=color, rate=[10.0, 1.0, 0.1])
    assert ax.lines[0].get_xydata().tolist() == [[0.1, 19.5], [1, 11.5], [10, 3.5]]
    assert (ax.get_xscale(), marks(ax)) == ("log", {"best": [[10, 3.5]]})
    assert oe.plot.sweep(seeds, rate=[0, 1, 2]).get_xscale() == "linear"


def test_a_curve_leaves_out_no_cell(seeds):
    result = ended(risen(seeds[[0, 1, 1, 1, 2]], 0), 4, oe.Status.NON_FINITE)
    color = np.broadcast_to(np.reshape([1e17, 2, 1, 3, 4], (5, 1, 1)), (5, 2, 4))
    ax = oe.plot.sweep(result, color=color, l1=[0, 0.01, 0.1, 1, np.inf])
    ticks = [label.get_text() for label in ax.get_xticklabels()]
    assert ticks == ["0", "0.01", "0.1", "1", "inf"]
    places = {name: points[0][0] for name, points in marks(ax).items()}
    assert places == {"off the scale": 0, "best": 2, "failed": 4}
    assert ax.get_xlim()[0] < 0 < 4 < ax.get_xlim()[1] and ax.get_ylim()[1] < 10


@pytest.mark.parametrize("parameters", [{"l0": L0}, {"l0": L0, "l1": L1}], ids=len)
def test_a_sweep_in_which_every_lane_failed_has_no_best(seeds, parameters):
    ax = oe.plot.sweep(ended(seeds, ..., oe.Status.NON_FINITE), **parameters)
    ax.figure.canvas.draw()
    assert list(marks(ax)) == ["failed" if len(parameters) == 1 else "no number"]


def test_neither_a_masked_cell_nor_a_lane_whose_loss_rose_gets_the_star():
    run = lambda rate: oe.minimize(
        half_square, 1.0, optax.sgd(rate), tol=1e-4, stop=lambda it: it.value > 1e3
    )
    study = oe.sweep(run, {"rate": [0.2, 0.6, 6]})
    assert study.result.num_steps.argmin() == 2 and study.best() == {"rate": 0.6}
    assert marks(oe.plot.sweep(study))["best"][0][0] == 0.6
    ax = oe.plot.sweep(study, color=np.ma.masked_less([2.0, 1, 0], 2))
    assert marks(ax)["lowest"] == [[0.2, 2]]


def test_whatever_converged_is_drawn():
    gamma = lambda it: it.opt_state.ell_step_size
    run = lambda l0: oe.minimize(
        half_square, 1.0, oe.ell_gd(oe.Constant(l0)), tol=1e-4, record=gamma
    )
    study = oe.sweep(run, {"l0": [1, 1.1, 50]})
    assert oe.plot.convergence(study.result, records=True).get_ylim()[1] >= 1
    ax = oe.plot.sweep(study, color=lambda result: 2 * result.num_steps)
    assert ax.lines[0].get_ydata().tolist() == (2 * study.result.num_steps).tolist()


def test_a_sweep_is_drawn_along_the_named_axes_in_any_order(seeds):
    study = oe.Sweep(seeds, {"l0": np.array(L0), "l1": np.array(L1), "seed": np.arange(4)})
    color = np.random.default_rng(0).uniform(size=(3, 2, 4))
    ax = oe.plot.sweep(study, "seed", "l0", color=color)
    np.testing.assert_allclose(shades(ax), np.median(color, 1).T)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("seed", "l0")
    assert ax.images[0].colorbar.ax.get_ylabel() == "value, median over l1"
    ((seed, i),) = marks(ax)["best"]
    assert study.best("seed", "l0", score=color) == {"seed": seed, "l0": L0[int(i)]}

    other = oe.Sweep(seeds[:2], study.axes | {"l0": np.array([5, 7])})
    ax = oe.plot.sweep({"a": study, "b": other}, "l0")
    assert ax.get_ylabel().endswith("median over l1, seed")
    assert [x.get_xdata().tolist() for x in ax.lines[::2]] == [L0, [5, 7]]
    for names, options in ((), {}), (("rho",), {}), (("l0", "l0"), {}), ((), {"l0": L0}):
        with pytest.raises(ValueError, match=r"\['l0', 'l1', 'seed'\]"):
            oe.plot.sweep(study, *names, **options)


def counting(start, max_steps, every, tol=0):
    """A run that records its own step."""
    options = {"record": lambda it: it.num_steps, "record_every": every, "tol": tol}
    return oe.minimize(half_square, start, optax.sgd(0.5), max_steps=max_steps, **options)


@pytest.mark.slow
def test_records_are_drawn_at_their_steps():
    first = counting(1.0, 11, 3)
    resumed = counting(first, 12, 4)
    early = counting(1.0, 20, 5, tol=0.01)
    lines = oe.plot.convergence([first, resumed, early], records=True).lines
    expected = [0, 3, 6, 9], [11, 15, 19, 23], [0, 5, 7]
    for line, steps in zip(lines, expected, strict=True):
        assert line.get_xdata().tolist() == line.get_ydata().tolist() == steps


@pytest.mark.parametrize("every", [30, 40, 200])
def test_records_need_not_divide_the_run(every):
    (line,) = oe.plot.convergence(counting(1.0, 100, every), records=True).lines
    assert line.get_xdata().tolist() == line.get_ydata().tolist() == [*range(0, 101, every)]


def test_a_function_picks_the_record_and_a_negative_one_stays_visible(seeds):
    ax = oe.plot.convergence(seeds[1, 0], records=lambda r: r["minus"])
    assert (len(ax.lines), ax.get_yscale(), ax.get_ylabel()) == (4, "linear", "record")
    assert ax.lines[0].get_ydata().tolist() == [0, -5, -10, -15, -20]
    ax = oe.plot.convergence(seeds[1, 0], records=lambda r: r["square"], minimum=-1)
    assert (ax.get_yscale(), ax.get_ylabel()) == ("log", "f − f*")
    assert ax.lines[0].get_ydata().tolist() == [1, 26, 101, 226, 401]


def test_a_band_is_the_median_between_the_quartiles(seeds):
    result = ended(ended(seeds[1], (0, 0), oe.Status.NON_FINITE), (0, 1), 0)
    norms = result.trace.grad_norm.reshape(8, 21).astype(float)
    norms[0, 8:], norms[1, 8:] = 1e99, norms[1, 7]
    low, median, high = np.quantile(norms, [0.25, 0.5, 0.75], axis=0)
    ax = oe.plot.convergence({"seeds": result}, band=True)
    (line,), (band,) = ax.lines, ax.collections
    np.testing.assert_allclose(line.get_xydata(), np.c_[np.arange(21), median])
    outline = band.get_paths()[0].vertices
    edges = [np.sort(outline[outline[:, 0] == step, 1])[[0, -1]] for step in range(21)]
    np.testing.assert_allclose(edges, np.c_[low, high])


def test_a_band_ends_in_a_cross_once_half_of_its_lanes_have_failed(seeds):
    result = ended(seeds[1, 0], np.s_[:2], oe.Status.NON_FINITE, [3, 9])
    (line,) = oe.plot.convergence(result, band=True).lines
    assert (line.get_marker(), line.get_markevery()) == ("x", [9])


def test_a_band_starts_when_all_of_its_resumed_lanes_have(seeds):
    result, first = seeds[1, 0], np.array([0, 5, 10, 10])
    trace = result.trace._replace(first_step=first, records=result.trace.records["square"])
    result = dataclasses.replace(result, trace=trace, num_steps=first + 20)
    (line,) = oe.plot.convergence(result, records=True, band=True).lines
    assert line.get_xydata()[:2].tolist() == [[10, 12.5], [15, 62.5]]


@pytest.mark.parametrize("norm", [2.0, 0.0, np.nan])
@pytest.mark.parametrize("band", [False, True])
def test_a_run_of_no_steps_leaves_a_mark(seeds, norm, band):
    result = ended(seeds[1, 0], ..., oe.Status.MAX_STEPS, 0)
    trace = result.trace._replace(grad_norm=np.full((4, 21), norm))
    _, ax = plt.subplots(figsize=(1, 1))
    ax.set(prop_cycle=plt.cycler(color=["black", "red"]))
    runs = [seeds[1, 0, 0], dataclasses.replace(result, trace=trace)]
    oe.plot.convergence(runs, band=band, ax=ax).set_axis_off()
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba(), int)
    assert np.sum(pixels[..., 0] - pixels[..., 1] > 100) > 10


def test_bad_input_to_the_pictures_of_a_sweep_is_named(sweep, seeds):
    grid = lambda **options: oe.plot.sweep(seeds, l0=L0, l1=L1, **options)
    for call, said in [
        (lambda: grid(color=seeds.trace.value), r"`color`.*\(3, 2, 4\)"),
        (lambda: grid(color=seeds.trace.records), "`color`"),
        (lambda: grid(color="num_steps", minimum=0.0), "`minimum`"),
        (lambda: grid(minimum=np.nan), "`minimum`"),
        (lambda: grid(minimum=np.ones((3, 2))), "`minimum`.*one f"),
        (lambda: grid(failed=np.ones((2, 4))), "`failed`"),
        (lambda: grid(seed=range(4)), "one or two lane axes"),
        (lambda: oe.plot.sweep(seeds), "one or two lane axes"),
        (lambda: oe.plot.sweep(seeds[:0], l0=[]), "no lanes"),
        (lambda: oe.plot.convergence(seeds[:0]), "no lanes"),
        (lambda: oe.plot.convergence(sweep, records=True), "Pass `record`"),
        (lambda: oe.plot.convergence(seeds, records=True), "`records` must pick one"),
        (lambda: oe.plot.convergence(seeds, records=lambda r: r["minus"][0]), "must pick"),
    ]:
        with pytest.raises(ValueError, match=said):
            call()
    with pytest.raises(TypeError, match="`records`"):
        oe.plot.convergence(seeds, records="square")
    assert not plt.get_fignums()


def curves(ax):
    return {
        x.get_label(): x.get_ydata().tolist() for x in ax.lines if x.get_marker() == "."
    }


def legend(ax):
    (only,) = filter(None, [*ax.figure.legends, *(x.get_legend() for x in ax.figure.axes)])
    return [text.get_text() for text in only.get_texts()]


def scored(result, value):
    return dataclasses.replace(result, value=np.broadcast_to(value, result.value.shape))


def test_several_methods_get_a_curve_each(seeds):
    methods = {"_a": scored(seeds, [[[3.0]], [[1]], [[2]]]), 0.5: scored(seeds, 4.0)}
    options = {"color": lambda r: 2 * r.value, "failed": lambda r: r.value == 1}
    ax = oe.plot.sweep(methods, rate=[1, 2, 3], **options)
    assert curves(ax) == {"_a": [6, 2, 4], "0.5": [8, 8, 8]}
    assert legend(ax) == ["_a", "0.5", "failed", "best"]
    assert marks(ax)["failed"] == [[2, 2]]


def test_several_heat_maps_share_one_scale(seeds):
    values = np.arange(1.0, 7).reshape(3, 2, 1)
    methods = {"$a^2$": scored(seeds, values), "b": scored(seeds[..., :3], 3 * values)}
    left, right = oe.plot.sweep(methods, l0=L0, l1=L1)
    left.figure.canvas.draw()
    assert (left.get_title(), right.get_title(), len(left.figure.axes)) == (*methods, 3)
    assert left.images[0].get_clim() == right.images[0].get_clim() == (1, 18)
    assert shades(right).tolist() == (3 * values[..., 0]).tolist()
    assert right.images[0].colorbar.ax.get_ylabel().endswith("median of 3 or 4")
    with pytest.raises(ValueError, match="`ax` must hold 2"):
        oe.plot.sweep(methods, l0=L0, l1=L1, ax=left)
    with pytest.raises(ValueError, match="Pass a function"):
        oe.plot.sweep(methods, l0=L0, l1=L1, color=seeds.value)


def test_a_cell_that_may_only_have_overshot_tol_is_not_called_best(sweep):
    assert marks(oe.plot.sweep(sweep, minimum=0.5, l0=L0, l1=L1))["lowest"][0][0] == 1
    assert marks(oe.plot.sweep(sweep, l0=L0, l1=L1))["best"][0][0] == 1


def test_only_the_cells_that_never_met_stop_get_a_dot(seeds):
    result = ended(seeds, np.s_[:2], oe.Status.STOPPED)
    assert marks(oe.plot.sweep(result, a=L0, b=L1))["not converged"] == [[2, 0], [2, 1]]
    assert marks(oe.plot.sweep(result, a=[1, 2, 3]))["not converged"] == [[3, 20]]
    _, never = oe.plot.sweep([result, seeds], a=L0, b=L1)
    assert len(marks(never)["not converged"]) == 6


@pytest.mark.parametrize("shift", [0, 0.300001])
def test_a_slow_cell_with_a_high_last_batch_is_not_hidden(seeds, shift):
    color = shift + np.array([-0.3, -0.299, -0.298, -0.297, -0.29, -0.05])
    result = scored(seeds[[0] * 6, 0, 0], [0, 0, 99.0, 0, 0, 99])
    ax = oe.plot.sweep(result, color=color, l0=range(6))
    assert ax.lines[0].get_ydata().tolist() == color.tolist()


@pytest.mark.parametrize(
    ("values", "ticks"),
    [
        ([0.999, 0.9999, 0.99999], ["0.999", "0.9999", "0.99999"]),
        (np.float32([1e-6, 1 / 3, 1e10]), ["1e-6", "0.333", "1e10"]),
        ([1000, 1001, 5000], ["1000", "1001", "5000"]),
        ([None, 0.1, "$x^2$"], ["None", "0.1", "$x^2$"]),
    ],
)
def test_ticks_tell_the_values_apart(seeds, values, ticks):
    ax = oe.plot.sweep(seeds, a=values, b=L1)
    assert [label.get_text() for label in ax.get_xticklabels()] == ticks
    oe.plot.sweep(seeds, a=values).figure.canvas.draw()


def test_a_legend_stays_within_a_users_axes_and_moves_nothing(sweep):
    for draw in (
        lambda ax: oe.plot.sweep(sweep, l0=L0, l1=L1, ax=ax),
        lambda ax: oe.plot.convergence({f"_method {i}": sweep for i in range(3)}, ax=ax),
    ):
        figure, (ax, _) = plt.subplots(2)
        heights = ax.get_position().intervaly.tolist()
        draw(ax)
        figure.canvas.draw()
        assert all(
            ax.bbox.contains(*x) for x in ax.get_legend().get_window_extent().corners()
        )
        assert ax.get_position().intervaly.tolist() == heights
    assert legend(ax) == [f"_method {i}" for i in range(3)]


@pytest.mark.parametrize("count", [1, 100])
def test_our_own_figure_has_one_legend_outside(sweep, count):
    ax = oe.plot.convergence({f"a long name, {i}": sweep[1, 0] for i in range(count)})
    ax.figure.canvas.draw()
    box = ax.figure.legends[0].get_window_extent()
    assert box.y0 >= 0 and 0 <= box.x0 < box.x1 <= ax.figure.bbox.x1
    assert box.y1 <= ax.xaxis.label.get_window_extent().y0 and ax.bbox.height > 300


def test_a_label_that_is_no_mathtext_is_drawn_as_text(sweep):
    names = ["$x^2$", r"$\nonsense$", "a_b_c$_$"]
    oe.plot.convergence(dict.fromkeys(names, sweep)).figure.canvas.draw()
    axes = oe.plot.sweep(dict.fromkeys(names, sweep), **{names[1]: names, "l1": L1})
    axes[0].figure.canvas.draw()
    assert [ax.get_title() for ax in axes] == ["$x^2$", r"\$\nonsense\$", r"a_b_c\$_\$"]


@pytest.mark.parametrize("band", [False, True])
def test_a_diverging_curve_leaves_the_axis_to_the_others(seeds, band):
    good = seeds[1, 0]
    norms = np.broadcast_to(np.geomspace(3, 1e30, 21), (4, 21))
    bad = dataclasses.replace(good, trace=good.trace._replace(grad_norm=norms))
    bad = ended(risen(bad, ...), ..., oe.Status.NON_FINITE, 20)
    ax = oe.plot.convergence({"good": good, "bad": bad}, band=band)
    assert 3 <= ax.get_ylim()[1] < 30
    assert ax.lines[-1].get_xydata().tolist() == [[20, 1]]  # A cross on the upper edge.
    assert oe.plot.convergence(bad).get_ylim()[1] > 1e30


def test_both_of_two_curves_that_coincide_show(sweep):
    _, ax = plt.subplots()
    ax.set(prop_cycle=plt.cycler(color=["blue", "red"]))
    oe.plot.convergence([sweep[2, 0]] * 2, ax=ax).figure.canvas.draw()
    red, _, blue, _ = np.asarray(ax.figure.canvas.buffer_rgba(), int).T
    assert min(np.sum(red - blue > 200), np.sum(blue - red > 200)) > 100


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
