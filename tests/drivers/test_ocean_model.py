"""The operator against calculus, and the forecast against dense answers and an ensemble."""

import dataclasses

import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import hpclr

pytest.importorskip("xarray")
pytest.importorskip("netCDF4")

from ocean.evolution import departures, reference_covariances  # noqa: E402
from ocean.forecast import Forecast, make_forecast, model_times  # noqa: E402
from ocean.grid import NINO34, Grid, Ocean, Region  # noqa: E402
from ocean.inputs import read_inputs  # noqa: E402
from ocean.model import fit_model  # noqa: E402
from ocean.options import common_parser, parse  # noqa: E402
from ocean.record import Anomalies  # noqa: E402
from ocean.skill import scores  # noqa: E402
from ocean.transport import transport  # noqa: E402

RADIUS, DAY = 6.371e6, 86400


def open_ocean(region, resolution):
    grid = Grid.covering(region, resolution)
    return Ocean(grid, np.ones((len(grid.lat), len(grid.lon)), bool))


def settings(*words):
    small = "--region 180 250 -10 10 --resolution 5 --days 30 --rank 40 --noise-modes 4 --step 1"
    return parse(common_parser(""), [*small.split(), *words])


@pytest.fixture(scope="module")
def inputs():
    return read_inputs(settings())


@pytest.mark.parametrize(("scheme", "tolerance"), [("upwind", 1e-2), ("centred", 1e-4)])
def test_transport_is_minus_u_dot_grad_plus_diffusion_on_the_sphere(scheme, tolerance):
    ocean = open_ocean(Region(20, 40, 40, 60), 0.25)
    lat, lon = np.radians(ocean.lat), np.radians(ocean.lon)
    inner = (np.abs(ocean.lat - 50) < 9.9) & (np.abs(ocean.lon - 30) < 9.9)
    u, v, harmonic = np.sin(20 * lat), np.cos(20 * lon), np.cos(lat) * np.cos(lon)
    advection = DAY / RADIUS * (u * np.sin(lon) + v * np.sin(lat) * np.cos(lon))
    error = (transport(ocean, u, v, scheme) @ harmonic - advection)[inner]
    assert np.abs(error).max() < tolerance * np.abs(advection).max()
    diffused = transport(ocean, 0 * u, 0 * v, scheme, 2000) @ harmonic
    np.testing.assert_allclose(diffused[inner], -2 * 2000 * DAY / RADIUS**2 * harmonic[inner], rtol=1e-4)


def test_upwinding_makes_no_new_extremes_on_rough_currents_with_islands():
    random, grid = np.random.default_rng(0), Grid.covering(Region(0, 20, -10, 10), 2)
    ocean = Ocean(grid, random.random((11, 11)) > 0.2)
    flow = scipy.linalg.expm(100 * transport(ocean, *random.standard_normal((2, ocean.size))).toarray())
    assert flow.min() > -1e-12
    np.testing.assert_allclose(flow.sum(axis=1), 1)


@pytest.mark.parametrize("west", [150, -210])
def test_the_index_averages_its_box_however_longitude_is_counted(west):
    ocean = open_ocean(Region(west, west + 120, -12, 12), 2)
    weights = ocean.box_weights(NINO34)
    assert weights @ (ocean.lon % 360) == pytest.approx(215)
    assert np.abs(ocean.lat[weights > 0]).max() == 4
    assert open_ocean(Region(west, west + 60, -12, 12), 2).box_weights(NINO34) is None


def test_the_fit_recovers_the_noise_and_damping_of_a_simulated_record(inputs):
    ocean, random, count, lag = inputs.ocean, np.random.default_rng(1), 1200, 5.0
    F = 0.05 * np.column_stack([np.cos(ocean.lon / 20), ocean.lat / 10])
    A = transport(ocean, inputs.u, inputs.v).toarray() - np.eye(ocean.size) / 20
    flow, states = scipy.linalg.expm(A * lag / 10), [np.zeros(ocean.size)]
    for draw in random.standard_normal((10 * count, 2)):
        states.append(flow @ states[-1] + F @ draw * np.sqrt(lag / 10))
    past = Anomalies(lag * np.arange(count), np.full(count, lag), np.array(states[10::10]))
    model = fit_model(dataclasses.replace(inputs, past=past, fitted_means=0), settings("--damping", "fit"))
    assert 1 / model.damping == pytest.approx(20, rel=0.2)
    assert np.linalg.norm(model.F @ model.F.T - F @ F.T) < 0.15 * np.linalg.norm(F @ F.T)


def dense_covariance(model, days):
    size, A = len(model.F), model.A.toarray()
    blocks = scipy.linalg.expm(days / 8 * np.block([[-A, model.F @ model.F.T], [0 * A, A.T]]))
    flow = blocks[size:, size:].T
    covariance = flow @ blocks[:size, size:]
    for _ in range(3):
        covariance, flow = covariance + flow @ covariance @ flow.T, flow @ flow
    return covariance


@pytest.mark.parametrize("words", [[], ["--rtol", "1e-6", "--damping", "40", "--diffusion", "2000"]])
def test_mean_and_spread_match_the_dense_solution(inputs, words):
    options = settings(*words)
    model = fit_model(inputs, options)
    forecast = make_forecast(inputs, model, options)
    assert list(forecast.days - options.start) == [0, 7, 14, 21, 28, 30]
    for k in (0, -1):
        elapsed, weights = forecast.days[k] - inputs.latest.days[0], forecast.index_weights
        mean = scipy.linalg.expm(elapsed * model.A.toarray()) @ inputs.latest.values[0]
        exact = dense_covariance(model, elapsed)
        np.testing.assert_allclose(forecast.mean[k], mean, atol=1e-6)
        np.testing.assert_allclose(forecast.std[k] ** 2, np.diag(exact), rtol=1e-3)
        assert forecast.index_std[k] ** 2 == pytest.approx(weights @ exact @ weights, rel=1e-3)


def test_the_reference_for_the_papers_table_matches_the_dense_solution(inputs):
    model = fit_model(inputs, settings("--scheme", "centred"))
    _, reference = reference_covariances(model, np.array([0.0, 7, 60]))
    exact = dense_covariance(model, 60)
    assert np.linalg.norm(reference.toarray() - exact) < 1e-8 * np.linalg.norm(exact)


def test_a_low_rank_reports_the_variance_that_it_loses(inputs, capsys):
    options = settings("--rank", "1")
    model, area = fit_model(inputs, options), inputs.ocean.area
    forecast = make_forecast(inputs, model, options)
    exact = np.diag(dense_covariance(model, forecast.days[-1] - inputs.latest.days[0]))
    assert forecast.variance_lost == pytest.approx(1 - area @ forecast.std[-1] ** 2 / (area @ exact), abs=1e-5)
    assert "raise --rank" in capsys.readouterr().err


def test_the_variance_agrees_with_an_ensemble_within_its_sampling_error(inputs):
    options, count = settings(), 2000
    model = fit_model(inputs, options)
    variance = make_forecast(inputs, model, options).std[-1] ** 2
    *_, final = departures(model, model_times(inputs, options), 2, range(count), seed=5)
    low, high = np.array(scipy.stats.chi2.interval(1 - 1e-3 / len(variance), count)) / count
    ratio = (final**2).mean(axis=0) / variance
    assert low < ratio.min() and ratio.max() < high


def test_centred_differences_warn_and_their_blow_up_is_an_error(inputs, capsys):
    u, v = np.random.default_rng(2).standard_normal((2, inputs.ocean.size))
    rough, options = dataclasses.replace(inputs, u=u, v=v), settings("--scheme", "centred", "--days", "183")
    with pytest.raises(hpclr.ConvergenceError, match="blew up"):
        make_forecast(rough, fit_model(rough, options), options)
    assert "unstable" in capsys.readouterr().err


def test_scores_of_a_forecast_that_is_known(inputs):
    ones, weights = np.ones((2, inputs.ocean.size)), inputs.ocean.box_weights(NINO34)
    forecast = Forecast(np.array([0.0, 10]), ones * [[0], [2]], 2 * ones, weights, np.array([1.0, 2]), 1, 0, 0)
    latest, observed = (Anomalies(np.array([day]), np.ones(1), x * ones[:1]) for day, x in ((-1, -1), (5, 4)))
    [score] = scores(dataclasses.replace(inputs, latest=latest, observed=observed), forecast)
    assert score == pytest.approx((5, 3, 5, 4, 0, 1, 1, 1.5, 4, -1))
