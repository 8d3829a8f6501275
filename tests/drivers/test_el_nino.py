"""The El Niño drivers, run as a user runs them."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest

import hpclr
from launch import python

xr = pytest.importorskip("xarray")
netCDF4 = pytest.importorskip("netCDF4")
pytest.importorskip("matplotlib")

from ocean.inputs import read_inputs  # noqa: E402
from ocean.options import common_parser, parse  # noqa: E402
from ocean.results import Folder  # noqa: E402

DRIVERS = Path(__file__).resolve().parents[2] / "drivers"
FORECAST = DRIVERS / "el_nino.py"


def real_files(data):
    return ["--sst", data / "ocean/sst.mnmean.nc", "--currents", data / "ocean/derived_oscar_2deg_2011-2016.nc"]


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forecast")
    return folder, python(FORECAST, "--quick", "--seed", 7, "-o", folder).stdout


@pytest.mark.slow
def test_the_synthetic_forecast_is_labelled_and_follows_cf(quick):
    folder, output = quick
    assert "SYNTHETIC" in output
    assert sorted(path.name for path in folder.iterdir()) == ["forecast.nc", "maps.png", "nino34.png"]
    with netCDF4.Dataset(folder / "forecast.nc") as raw:
        assert raw.data_model == "NETCDF4" and raw.Conventions.startswith("CF-") and "synthetic" in raw.title
    result = xr.load_dataset(folder / "forecast.nc")
    assert list(result.time.dt.strftime("%F").values[[0, -1]]) == ["2015-06-15", "2015-07-27"]
    for field in (result["mean"], result["std"]):
        assert field.dims == ("time", "lat", "lon") and field.units == "K"
        assert field.sel(lat=-25, lon=135).isnull().all() and field.sel(lat=0, lon=200).notnull().all()
    assert (result.nino34_std.diff("time") > 0).all()
    normalised = (result.realisation - result["mean"]) / result["std"]
    assert 0.5 < normalised.std() < 1.5


@pytest.mark.slow
def test_two_ranks_give_the_same_forecast_and_realisations(quick, tmp_path):
    python(FORECAST, "--quick", "--seed", 7, "--realisations", 2, "-o", tmp_path, ranks=2)
    one, two = (xr.load_dataset(folder / "forecast.nc") for folder in (quick[0], tmp_path))
    xr.testing.assert_allclose(one.isel(member=[0, 1]), two, atol=1e-5)


@pytest.mark.slow
def test_an_earlier_result_stays_and_every_rank_exits_with_2(quick, tmp_path):
    before = (quick[0] / "forecast.nc").read_bytes()
    wrapper = tmp_path / "statuses.py"
    wrapper.write_text(
        f"import sys; sys.path.insert(0, {str(DRIVERS)!r})\n"
        "from el_nino import exit_status, main\n"
        "from ocean.parallel import WORLD, say\n"
        "say(WORLD.allgather(exit_status(main)))\n"
    )
    result = python(wrapper, "--quick", "-o", quick[0], ranks=2)
    assert result.stdout.strip() == "[2, 2]" and result.stderr.count("--overwrite") == 1
    assert (quick[0] / "forecast.nc").read_bytes() == before


def test_outputs_appear_whole_and_stale_ones_go(tmp_path):
    def fail(scratch):
        (scratch / "a").write_text("half")
        raise OSError("disk full")

    for name in ("a", "b", "other"):
        (tmp_path / name).write_text("old")
    folder = Folder(tmp_path, ("a", "b"), overwrite=True)
    with pytest.raises(OSError, match="disk full"):
        folder.publish(fail)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old", "b": "old", "other": "old"}
    folder.publish(lambda scratch: (scratch / "a").write_text("new"))
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "new", "other": "old"}
    with pytest.raises(hpclr.InputError, match="not a writable folder"):
        Folder(tmp_path / "a" / "below", ("a",), overwrite=True).check()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--start", "2015-13-01"], "--start"),
        (["--days", "0"], "at least 1"),
        (["--diffusion", "nan"], "at least 0"),
        (["--damping", "-3"], "--damping"),
        (["--region", "200", "100", "-5", "5"], "WEST < EAST"),
        (["--region", "125", "140", "-28", "-20"], "ocean cells"),
        (["--region", "100", "200", "60", "80"], "does not cover"),
        (["--resolution", "50"], "unusable"),
        (["--sst", "x.nc"], "both"),
        (["--sst", "absent.nc", "--currents", "absent.nc"], "cannot read absent.nc"),
        (["--sst", sys.executable, "--currents", sys.executable], "as NetCDF"),
    ],
)
def test_bad_input_is_named(words, message):
    with pytest.raises(hpclr.InputError, match=message):
        read_inputs(parse(common_parser(""), words))


def test_a_blow_up_on_real_currents_exits_with_3_and_writes_nothing(data, tmp_path):
    result = python(FORECAST, *real_files(data), "--scheme", "centred", "-o", tmp_path / "out", status=3)
    assert "warning: centred" in result.stderr and "blew up" in result.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_paper_driver_shows_the_rank_and_second_order(tmp_path):
    output = python(DRIVERS / "el_nino_paper.py", "--quick", "-o", tmp_path).stdout
    low_rank, high_rank = map(float, re.findall(r"^ +1 +\d+  (\S+)", output, re.M))
    coarse, fine = map(float, re.findall(r"^(?:1|0\.5) +(\S+)$", output, re.M))
    assert high_rank < low_rank / 10 and 3.5 < coarse / fine < 4.5
    assert (tmp_path / "richardson.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_skill_driver_pools_its_start_dates():
    output = python(DRIVERS / "el_nino_skill.py", "--quick").stdout
    assert "2015-09-15 (SYNTHETIC" in output and re.search(r"^ +all +4 ", output, re.M)


@pytest.mark.slow
def test_the_ensemble_driver_rejects_too_low_a_rank():
    result = python(DRIVERS / "el_nino_ensemble.py", "--quick", "--members", 200, "--rank", 2, status=3)
    assert "more than the sampling error" in result.stderr


@pytest.mark.slow
def test_the_real_variance_agrees_with_an_ensemble(data):
    assert "at once: 0" in python(DRIVERS / "el_nino_ensemble.py", *real_files(data), "--members", 500).stdout


@pytest.mark.slow
@pytest.mark.parametrize("year", [2013, 2015])
def test_real_forecasts_are_bounded_and_observe_the_published_index(data, tmp_path, year):
    python(FORECAST, *real_files(data), "--start", f"{year}-06-15", "-o", tmp_path, ranks=2)
    result = xr.load_dataset(tmp_path / "forecast.nc")
    assert abs(result["mean"]).max() < 3 and abs(result.variance_lost) < 0.01
    table = np.genfromtxt(data / "ocean/enso_data.csv", delimiter=",", names=True)
    published = table["Nino34"][12 * (2010 - 1982) : 12 * (year + 1 - 1982)].reshape(-1, 12)[:, 5:]
    np.testing.assert_allclose(result.nino34_observed, published[-1] - published[:-1].mean(axis=0), atol=0.4)


@pytest.mark.slow
def test_an_analysis_from_a_few_sites_beats_climatology(tmp_path):
    words = "--resolution", 8, "--sites", 25, "--days", 400, "--iterations", 3, "-o", tmp_path / "analysis.png"
    output = python(DRIVERS / "el_nino_analysis.py", *words).stdout
    filtered, _, climatology = map(float, re.findall(r"RMSE (\S+)", output))
    assert "SYNTHETIC" in output and filtered < climatology / 2 and (tmp_path / "analysis.png").exists()
