import sys

import numpy as np
import pytest

import dense
import hpclr
import launch
from hpclr.files import open_stored
from hpclr.io import plot

matplotlib_image = pytest.importorskip("matplotlib.image")


def saved(solution, folder, **settings):
    solution.settings |= settings
    solution.save(folder / "result.h5")
    return str(folder / "result.h5")


def panels(solution, folder, **settings):
    """The axes by the first word of their title, once the picture has been rendered."""
    with open_stored(saved(solution, folder, **settings), "result") as file:
        figure = plot.draw(file)
    figure.savefig(folder / "picture.png", dpi=30)
    return {axes.get_title().split()[0].rstrip(","): axes for axes in figure.axes if axes.get_title()}


def heat(spec="heat:n=6", T=0.1, **options):
    system = hpclr.model(spec)
    return hpclr.solve(hpclr.Lyapunov(system.A, hpclr.LowRank(system.B)), (0, T), **options)


def regulator(T, **options):
    system = hpclr.model("advection-diffusion:n=6")
    return hpclr.lqr(system.A, system.B, system.C, T=T, **options)


def test_a_projection_shows_its_spectrum_convergence_and_variance(tmp_path, monkeypatch):
    monkeypatch.setattr(plot, "PIECE_ENTRIES", 150)
    solution = heat()
    shown, X = panels(solution, tmp_path, grid=(4, 9)), solution[-1].toarray()
    assert set(shown) == {"Singular", "Rank", "Convergence", "Variance"}
    values = np.linalg.svd(X, compute_uv=False)
    np.testing.assert_allclose(shown["Singular"].lines[-1].get_ydata()[:10], values[:10], rtol=1e-9)
    assert shown["Rank"].lines[0].get_ydata()[-1] == np.sum(values > 1e-6 * values[0])
    assert shown["Convergence"].lines[0].get_xdata()[0] == solution.history["rank"][0]
    np.testing.assert_allclose(shown["Variance"].images[0].get_array(), np.diag(X).reshape(4, 9))


def test_a_regulator_shows_its_steps_gain_and_earliest_diagonal(tmp_path):
    solution = regulator(0.005, method=hpclr.Strang(), rtol=1e-1, times=3)
    shown = panels(solution, tmp_path, grid=(6, 6))
    np.testing.assert_array_equal(shown["Step"].lines[0].get_ydata(), solution.history["size"])
    np.testing.assert_array_equal(shown["Rank"].lines[0].get_ydata(), solution.history["rank"])
    norms = [np.linalg.norm(solution.gain(t)) for t in solution.t]
    np.testing.assert_allclose(shown["Gain"].lines[1].get_ydata(), norms)
    np.testing.assert_allclose(shown["Diagonal"].images[0].get_array().ravel(), solution[0].diagonal())


def test_the_gains_final_drop_and_the_feedforward_are_drawn_as_they_are(tmp_path):
    control = hpclr.lqr(0, 1, Q=1e6, T=1, times=2, reference=2, rtol=1e-4)
    shown = panels(control, tmp_path)
    times = 1 - np.logspace(-5, 0, 20)
    for name, size in (("Gain", 1000), ("Feedforward", 2000)):
        drawn = np.interp(times, *shown[name].lines[0].get_data())
        np.testing.assert_allclose(drawn, size * np.tanh(1000 * (1 - times)), rtol=0.01)
    for axes in shown.values():
        assert not (axes.get_legend() and axes.get_legend().get_window_extent().overlaps(axes.get_window_extent()))


def test_a_steady_state_has_no_time_axis(tmp_path):
    solution = regulator(np.inf)
    shown = panels(solution, tmp_path)
    assert set(shown) == {"Singular", "Convergence", "Steady"}
    np.testing.assert_allclose(shown["Steady"].lines[0].get_ydata(), solution.gain()[0])


def test_a_cube_shows_its_middle_slice(tmp_path):
    solution = heat("heat3d:n=3")
    axes = panels(solution, tmp_path, grid=(3, 3, 3))["Variance"]
    assert "z = 0.50" in axes.get_title()
    np.testing.assert_allclose(axes.images[0].get_array(), solution[-1].diagonal().reshape(3, 3, 3)[1])


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("method", [None, hpclr.Lie(steps=2)])
def test_a_zero_solution_says_so(tmp_path, method):
    shown = panels(hpclr.solve(hpclr.Lyapunov(dense.laplacian(4)), (0, 1), method=method), tmp_path, grid=(2, 2))
    assert shown["Singular"].texts[0].get_text() == "X is zero"
    assert not shown["Variance"].images[0].get_array().any()


def test_a_rectangular_solution_has_no_map(tmp_path):
    equation = hpclr.Sylvester(dense.laplacian(4), dense.laplacian(7), np.ones((4, 7)))
    shown = panels(hpclr.solve(equation, (0, 0.1), method=hpclr.Lie(steps=3)), tmp_path, grid=(2, 2))
    assert set(shown) == {"Singular", "Rank", "Step"}
    assert "4 × 7" in shown["Rank"].figure.texts[0].get_text()


def test_a_failed_solve_is_marked(tmp_path):
    with pytest.raises(hpclr.ConvergenceError) as failure:
        heat(method=hpclr.Projection(max_rank=6))
    assert "NOT CONVERGED" in panels(failure.value.solution, tmp_path)["Rank"].figure.texts[0].get_text()


@pytest.mark.parametrize(("name", "start"), [("x.pdf", b"%PDF"), ("x.SVG", b"<?xml")])
def test_the_name_chooses_the_format(tmp_path, name, start):
    plot.plot_result(saved(heat(T=np.inf), tmp_path), str(tmp_path / name), False)
    assert (tmp_path / name).read_bytes().startswith(start)


def test_bad_requests_are_refused(tmp_path, monkeypatch):
    result, picture = saved(heat(), tmp_path), tmp_path / "result.png"
    picture.write_text("mine")
    for arguments, cause in (((result, None), "exists"), ((result, "x.gif"), "must end"), (("no.h5", None), "no such")):
        with pytest.raises(hpclr.InputError, match=cause):
            plot.plot_result(*arguments, False)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(hpclr.InputError, match="needs matplotlib"):
        plot.plot_result(result, None, True)
    assert picture.read_text() == "mine"


def test_the_command_writes_a_picture_beside_the_result(tmp_path):
    launch.cli("lyapunov", "heat:n=6", "-T", 0.1, "-o", tmp_path / "heat.h5")
    assert "heat.png" in launch.cli("plot", tmp_path / "heat.h5").stdout
    pixels = matplotlib_image.imread(tmp_path / "heat.png")
    assert np.mean(np.ptp(pixels[..., :3], axis=2) > 0.1) > 0.05  # only the map colours so much
