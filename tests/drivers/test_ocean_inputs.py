"""The products' layouts, on small generated files, and what may and may not shape a forecast."""

import numpy as np
import pytest

import hpclr

xr = pytest.importorskip("xarray")
pytest.importorskip("netCDF4")

from ocean.currents import read_currents  # noqa: E402
from ocean.dates import day_of, first_day  # noqa: E402
from ocean.grid import Grid, Region, Regridder  # noqa: E402
from ocean.inputs import read_inputs  # noqa: E402
from ocean.options import common_parser, parse  # noqa: E402
from ocean.record import read_record  # noqa: E402
from ocean.series import Series, Source, open_source  # noqa: E402

START = day_of("2015-06-15")
PACIFIC, ATLANTIC = Region(160, 220, -10, 10), Region(-30, 40, -10, 10)


def pattern(lat, lon):
    return 0.01 * lat[:, None] + 0.3 * np.sin(np.radians(lon))


def saved(dataset, path, **encoding):
    dataset.to_netcdf(path, encoding=encoding)
    return open_source(str(path))


def oscar_third(folder, units="meter/sec", scale=1):
    lat, lon, days = np.arange(20.0, -21, -2), np.arange(20.0, 421, 2), START + np.array([-8, -3, -1, 4])
    u = scale * (pattern(lat, lon) + np.array([-0.1, 0.1, 2, 2])[:, None, None, None])
    u[..., 10, (lon == 180) | (lon == 360)] = np.nan
    dims, time = ("time", "depth", "latitude", "longitude"), days - day_of("1992-10-05")
    dataset = xr.Dataset(
        {"u": (dims, u, {"units": units}), "v": (dims, -u, {"units": units})},
        {"time": ("time", time, {"units": "day since 1992-10-05 00:00:00"}), "latitude": lat, "longitude": lon},
    )
    return [saved(dataset, folder / "third.nc")]


def oscar_version_2(folder):
    lat, lon, sources = np.arange(-20.0, 21, 2), np.arange(0.0, 360, 2), []
    clock = {"units": "days since 1990-01-01", "calendar": "julian"}
    for offset, shift in ((0, 2), (-1, 0.1), (-2, -0.1)):
        u = pattern(lat, lon).T[None] + shift
        u[:, (lon == 180) | (lon == 0), 10] = np.nan
        dims, time = ("time", "longitude", "latitude"), [START + offset - day_of("1990-01-01")]
        dataset = xr.Dataset(
            {"u": (dims, u, {"units": "m s-1"}), "v": (dims, -u, {"units": "m s-1"})},
            {"time": ("time", time, clock), "lat": ("latitude", lat), "lon": ("longitude", lon)},
        )
        sources.append(saved(dataset, folder / f"day{offset}.nc", u={"_FillValue": -999}, v={"_FillValue": -999}))
    return sources


def oscar_in_centimetres(folder):
    return oscar_third(folder, "cm/s", 100)


@pytest.mark.parametrize("region", [PACIFIC, ATLANTIC])
@pytest.mark.parametrize("layout", [oscar_third, oscar_version_2, oscar_in_centimetres])
def test_currents_are_the_mean_of_the_past_in_every_layout(tmp_path, layout, region):
    currents = read_currents(layout(tmp_path), region, START, START + 4, observed=False)
    lat, lon = currents.grid.lat, currents.grid.lon
    np.testing.assert_array_equal(lon, np.arange(region.west - 4, region.east + 5, 2))
    expected = np.where((lat[:, None] == 0) & (lon % 180 == 0), np.nan, pattern(lat, lon))
    np.testing.assert_allclose(currents.u, expected, atol=1e-12)
    np.testing.assert_allclose(currents.v, -expected, atol=1e-12)


def test_observed_currents_are_labelled_and_must_cover_the_period(tmp_path):
    sources = oscar_third(tmp_path)
    currents = read_currents(sources, PACIFIC, START, START + 4, observed=True)
    assert "hindcast" in currents.description and np.nanmin(currents.u) > 1.5
    with pytest.raises(hpclr.InputError, match="not the period"):
        read_currents(sources, PACIFIC, START, START + 30, observed=True)


def test_unknown_units_and_repeated_files_are_refused(tmp_path):
    sources = oscar_third(tmp_path, "knots")
    with pytest.raises(hpclr.InputError, match="knots"):
        read_currents(sources, PACIFIC, START, START + 4, False)
    with pytest.raises(hpclr.InputError, match="twice"):
        read_currents(sources * 2, PACIFIC, START, START + 4, False)


def test_oisst_days_give_their_packed_anomalies(tmp_path):
    lat, lon, sources = np.arange(-14.5, 15), np.arange(150.5, 230), []
    packed = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -999}
    for offset in range(-8, 2):
        anom, dims = (pattern(lat, lon) + offset / 4)[None, None], ("time", "zlev", "lat", "lon")
        time = ("time", [START + offset - day_of("1978-01-01")], {"units": "days since 1978-01-01 12:00:00"})
        dataset = xr.Dataset({"sst": (dims, anom + 28), "anom": (dims, anom)}, {"time": time, "lat": lat, "lon": lon})
        sources.append(saved(dataset, tmp_path / f"{offset}.nc", sst=packed, anom=packed))
    grid = Grid.covering(PACIFIC, 2)
    record = read_record(sources, PACIFIC, grid, START, START + 5)
    assert len(record.past.days) == 8 and list(record.latest.days) == [START - 0.5]
    assert list(record.observed.days) == [START + 0.5, START + 1.5]
    np.testing.assert_allclose(record.latest.values[0], pattern(grid.lat, grid.lon) - 0.25, atol=0.006)
    with pytest.raises(hpclr.InputError, match="6 samples"):
        read_record(sources[5:], PACIFIC, grid, START, START + 5)


def uniform_record(days, values):
    lat, lon = np.arange(20.0, -21, -10), np.arange(0.0, 360, 10)
    maps = values[:, None, None] + pattern(lat, lon)
    coordinates = {"time": ("time", days, {"units": "days since 1970-01-01"}), "lat": lat, "lon": lon}
    return [Source("record", xr.Dataset({"sst": (("time", "lat", "lon"), maps)}, coordinates))]


def test_monthly_anomalies_use_only_months_that_have_ended():
    months = np.arange(12 * 42 + 5, 12 * 46)  # from June 2012
    sst = 25 + months % 12 / 3 + 3.0 * (months == 12 * 45 + 4) + 5.0 * (months > 12 * 45 + 4)
    sources, grid = uniform_record(first_day(months), sst), Grid.covering(PACIFIC, 10)
    record = read_record(sources, PACIFIC, grid, START, START + 183)
    assert list(record.latest.days) == [day_of("2015-05-16T12")] and len(record.observed.days) == 7
    np.testing.assert_allclose(record.latest.values, 2)  # one of the three Mays is 3 K warmer
    np.testing.assert_allclose(record.observed.values, 5)
    with pytest.raises(hpclr.InputError, match="two whole years"):
        read_record(sources, PACIFIC, grid, day_of("2014-01-15"), START)
    with pytest.raises(hpclr.InputError, match="nothing in the 62 days"):
        read_record(sources, PACIFIC, grid, START + 400, START + 500)


def test_a_daily_record_starts_from_its_last_day_less_a_smooth_climatology():
    days = np.arange(START - 770, START + 20)
    sst = 25 + 2 * np.cos(2 * np.pi * (days + 0.5 - START + 90) / 365.25) + (days == START - 1)
    record = read_record(uniform_record(days, sst), PACIFIC, Grid.covering(PACIFIC, 10), START, START + 10)
    assert record.past.lengths.min() == 28
    np.testing.assert_allclose(record.latest.values, 1, atol=0.03)


def test_regridding_is_exact_for_a_plane_and_does_not_extrapolate():
    coarse, fine = Grid.covering(PACIFIC, 2), Grid.covering(Region(161, 230, -9, 9), 1 / 3)
    result = Regridder(coarse, fine)(coarse.lat[:, None] + 2 * coarse.lon)
    inside = fine.lon < 220.1
    np.testing.assert_allclose(result[:, inside], fine.lat[:, None] + 2 * fine.lon[inside])
    assert np.isnan(result[:, fine.lon > 221.1]).all()


def test_coarsening_averages_instead_of_sampling():
    fine, coarse = Grid.covering(PACIFIC, 0.5), Grid.covering(Region(170, 210, -6, 6), 2)
    stripes = np.ones((len(fine.lat), 1)) * (-1.0) ** np.arange(len(fine.lon))
    np.testing.assert_allclose(Regridder(fine, coarse)(stripes), 0, atol=1e-12)


def test_changing_the_future_changes_nothing_that_the_forecast_uses(data, tmp_path):
    files = [data / "ocean/sst.mnmean.nc", data / "ocean/derived_oscar_2deg_2011-2016.nc"]

    def inputs(sst, currents):
        return read_inputs(parse(common_parser(""), ["--sst", str(sst), "--currents", str(currents)]))

    for path, cut in zip(files, ("2015-06-01", "2015-06-13"), strict=True):
        with xr.open_dataset(path) as dataset:
            future = dataset.time >= np.datetime64(cut)
            dataset.assign(
                {name: (dataset[name] + future).assign_attrs(dataset[name].attrs) for name in dataset}
            ).to_netcdf(tmp_path / path.name)
    real, changed = inputs(*files), inputs(*(tmp_path / path.name for path in files))
    for pick in (lambda i: i.u, lambda i: i.v, lambda i: i.past.values, lambda i: i.latest.values):
        np.testing.assert_array_equal(pick(real), pick(changed))
    np.testing.assert_allclose(changed.observed.values - real.observed.values, 1, atol=1e-4)


def test_the_real_oisst_file_matches_xarray(data):
    path = data / "ocean/oisst-avhrr-v02r01.20220913.nc"
    series = Series([open_source(str(path))], "anom", PACIFIC, (-30, 30))
    with xr.open_dataset(path) as dataset:
        expected = dataset.anom[0, 0].sel(lat=series.grid.lat, lon=series.grid.lon).values
    np.testing.assert_array_equal(series.mean([0]), expected)
    assert list(series.days) == [day_of("2022-09-13T12")]
