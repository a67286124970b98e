"""NetCDF files as covariates. SciPy writes them, so xarray reads what another library made."""

import datetime

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
from helpers import changing, fit, points
from numpy.testing import assert_allclose
from scipy.io import netcdf_file

from geogwen import GeogwenWarning, InputError
from geogwen.cli import main

LON, LAT = np.arange(-2.75, 3, 0.5), np.arange(44.25, 48, 0.5)
DAYS = {"time": ([0, 31, 60], {"units": "days since 2000-01-01"})}


def in_degrees(layer):
    shapes = gpd.points_from_xy(layer.geometry.x * 0.006 - 3, layer.geometry.y * 0.004 + 44)
    return layer.set_geometry(shapes, crs=4326)


@pytest.fixture(scope="module")
def result():
    return fit(in_degrees(points()), "y ~ x1", bandwidth=100)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def field(lon, lat, step=0):
    return np.sin(np.radians(60 * lon)) + (lat - 46) / 3 + step / 10


def write(names=("x1",), lon=LON, lat=LAT, steps=None, axes=("lat", "lon")):
    """The last variable holds the field, packed and with one hole, and the others 0."""
    steps = steps or {}
    dimensions = steps | {
        "lon": (lon, {"units": "degrees_east"}),
        "lat": (lat, {"units": "degrees_north"}),
    }
    with netcdf_file("a.nc", "w") as file:
        file.Conventions = "CF-1.6"
        for name, (values, attributes) in dimensions.items():
            file.createDimension(name, len(values))
            axis = file.createVariable(name, "d", (name,))
            axis[:] = values
            for key, text in attributes.items():
                setattr(axis, key, text)
        file.createDimension("sides", 2)
        file.createVariable("lat_bnds", "d", ("lat", "sides"))[:] = 0
        east, north = np.meshgrid(lon, lat, indexing="xy" if axes[0] == "lat" else "ij")
        shape = [len(values) for values, _ in steps.values()]
        step = np.arange(np.prod(shape)).reshape(*shape, 1, 1)
        stored = np.rint((field(east, north, step) - 0.5) * 5000)
        stored[..., (east == 0.25) & (north == 45.25)] = -32767
        for name in names:
            variable = file.createVariable(name, "h", (*steps, *axes))
            variable[:] = stored * (name == names[-1])
            variable.scale_factor, variable.add_offset = np.float64(2e-4), np.float64(0.5)
            variable._FillValue = np.int16(-32767)


def assert_predicts(result, step=0, **columns):
    with rasterio.open("out.tif") as file:
        assert (file.crs, file.shape) == ("EPSG:4326", (8, 12))
        lon, lat = map(np.array, file.xy(*np.indices(file.shape).reshape(2, -1)))
        fitted = file.read(1).ravel()
    columns["x1"] = np.where((lon % 360 == 0.25) & (lat == 45.25), np.nan, field(lon, lat, step))
    places = gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(lon, lat), crs=4326)
    expected = result.predict(places.dropna())["fitted"].reindex(places.index)
    assert_allclose(fitted, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("path", "options"),
    [
        ("a.nc", {"names": ["t2m"]}),
        ("a.nc", {"names": ["rain", "X1"], "lat": LAT[::-1]}),
        ("a.nc/t2m", {"names": ["x1", "t2m"], "lon": LON % 360}),
        ('NETCDF:"a.nc":t2m', {"names": ["x1", "t2m"]}),
        ("a.nc", {"axes": ("lon", "lat")}),
        ("a.nc", {"steps": {"time": ([5], DAYS["time"][1])}}),
    ],
)
def test_the_variable_is_found_and_lies_where_it_should(path, options, result):
    write(**options)
    result.to_raster("out.tif", covariates={"x1": path})
    assert_predicts(result)


@pytest.mark.parametrize(
    ("values", "attributes", "time"),
    [
        (*DAYS["time"], "2000-02"),
        (*DAYS["time"], datetime.date(2000, 2, 1)),
        ([0, 366, 731], {"units": "days since 2000-07-01"}, 2001),
        ([0.5, 1.5, 2.5], {"units": "days since 2000-01-01"}, pd.Timestamp("2000-01-02")),
        ([0, 6, 12], {"units": "hours since 2000-01-01 00:00:00.0"}, "2000-01-01T07:00+01:00"),
        ([0, 6, 12], {"units": "hours since 2000-01-01"}, "1 Jan 2000 08:00 UTC+02:00"),
        ([58, 59, 60], {"units": "days since 2001-1-1", "calendar": "360_day"}, "2001-02-30"),
        ([58, 59, 60], {"units": "days since 2000-1-1", "calendar": "noleap"}, "2000-03-01"),
        ([0.5, 1.5, 2.5], {"units": "months since 1960-01-01"}, 1.5),
        ([1990, 2000, 2010], {}, 2000),
        ([1990, 2000, 2010], {}, "2000s"),
        ([1990, 2000, 2010], {}, "March 2000"),
        ([20200701, 20200702, 20200703], {"units": "day as %Y%m%d.%f"}, 20200702),
        ([20200701.5, 20200702.5, 20200703.5], {"units": "day as %Y%m%d.%f"}, "2 July 2020"),
        ([0, 31, 59], {"units": "days since 0001-01-01", "calendar": "noleap"}, "0001-02"),
        *(
            ([14, 45, 74], DAYS["time"][1], time)
            for time in ["Feb 2000", "2000M02", 200002, "15/02/2000", "2000-046", "2000-W07"]
        ),
        ([14, 45, 74], DAYS["time"][1], pd.Period("2000-02")),
        ([14, 45, 74], DAYS["time"][1], np.datetime64("2000-02")),
        ([45, 136, 228], DAYS["time"][1], "2000Q2"),
        ([90, 270, 450], DAYS["time"][1], "2000H2"),
    ],
)
def test_a_time_picks_its_step(values, attributes, time, result):
    write(steps={"time": (values, attributes)})
    result.to_raster("out.tif", covariates={"x1": "a.nc"}, time=time)
    assert_predicts(result, step=1)


def test_a_model_in_time_reads_the_step_that_it_estimates_for():
    model = fit(in_degrees(changing()), "y ~ x1", time="year", time_bandwidth=3, bandwidth=200)
    write(steps={"time": ([0, 366, 731], DAYS["time"][1])})
    model.to_raster("out.tif", covariates={"x1": "a.nc"}, time=2002)
    assert_predicts(model, step=2, year=2002)
    model.to_raster("out.tif", None, True, covariates={"x1": "a.nc/time=2001"}, time=2002)
    assert_predicts(model, step=1, year=2002)


def test_a_time_is_read_as_the_models_column_is():
    layer = in_degrees(changing())
    layer["day"] = [f"{year % 100 + 1:02.0f}/02/2000" for year in layer["year"]]
    model = fit(layer, "y ~ x1", time="day=dmy", time_bandwidth=3, bandwidth=200)
    write(steps={"time": ([61, 33, 40], DAYS["time"][1])})  # 2 March, 3 February, 10 February
    model.to_raster("out.tif", covariates={"x1": "a.nc"}, time="03/02/2000")
    assert_predicts(model, step=1, day="2000-02-03")


def test_the_command_takes_a_time_and_a_level(result):
    write(steps={"valid_time": DAYS["time"], "level": ([850, 500], {})})
    result.save("a.gwen")
    command = "predict a.gwen -o out.tif --covariates x1=a.nc/x1/level=500 --time 2000-03"
    assert main(command.split()) == 0
    assert_predicts(result, step=5)


def test_nothing_is_guessed(result):
    uneven = np.r_[LAT[:4], LAT[4:] + 2]
    for options, path, time, message in [
        ({"names": ["u", "v"]}, "a.nc", None, "no grid named 'x1'. Choose from: 'u', 'v'"),
        ({}, "a.nc/x2", None, "no grid named 'x2'"),
        ({"steps": DAYS}, "a.nc", None, "one time.*2000-01-01.*2000-03-01.*with time="),
        ({"steps": DAYS}, "a.nc", 2000, "'2000' does not pick out one time"),
        ({"steps": DAYS}, "a.nc", "soon", "'soon' does not pick out one time"),
        ({"steps": DAYS}, "a.nc", "2000Q1", "'2000Q1' does not pick out one time"),
        ({"steps": DAYS}, "a.nc", "01/02/2000", "its day or its month first"),
        ({"steps": DAYS}, "a.nc", "", "does not pick out one time"),
        ({"steps": {"time": ([3, 3], {})}}, "a.nc", 3, "2 grids for time 3"),
        ({"steps": {"time": ([2000.9, 2001.1], {})}}, "a.nc", "2000-03", "does not pick out"),
        ({"lat": LAT[:1]}, "a.nc", None, "'lat' has one value"),
        ({"lon": LON[[0, 1, 1]]}, "a.nc", None, "'lon' .* repeated values"),
        ({"steps": DAYS}, "a.nc/depth=2", None, "no dimension 'depth'"),
        ({"steps": {"level": ([850, 500], {})}}, "a.nc", None, "a.nc/x1/level=850"),
        ({}, "a.nc", 2000, "This model has no times"),
        ({"lat": uneven}, "a.nc", None, "'lat' is not evenly spaced, and has a gap"),
    ]:
        write(**options)
        with pytest.raises(InputError, match=message):
            result.to_raster("out.tif", covariates={"x1": path}, time=time)
    write(steps={"time": ([0], DAYS["time"][1])})
    with pytest.warns(GeogwenWarning, match="is for 2000-01-01 00:00:00 only"):
        result.to_raster("out.tif", covariates={"x1": "a.nc"}, time=2010)


def test_bare_axes_in_capitals_and_a_second_code_for_no_data(result):
    east, north = np.meshgrid(LON, LAT)
    with netcdf_file("a.nc", "w") as file:
        for name, values in [("Latitude", LAT), ("Longitude", LON)]:
            file.createDimension(name, len(values))
            file.createVariable(name, "d", (name,))[:] = values
        variable = file.createVariable("x1", "f", ("Latitude", "Longitude"))
        variable[:] = np.where((east == 0.25) & (north == 45.25), -99.9, field(east, north))
        variable._FillValue, variable.missing_value = np.float32([np.nan, -99.9])
    result.to_raster("out.tif", covariates={"x1": "a.nc"})
    assert_predicts(result)
