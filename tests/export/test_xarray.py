"""Files that xarray writes, and DataArrays, held against the formula that filled them."""

import subprocess
import sys
import warnings
from contextlib import ExitStack
from pathlib import Path

import cftime
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from helpers import fit, points
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import CRS, Transformer
from scipy.interpolate import RegularGridInterpolator

from geogwen import GeogwenWarning, InputError
from geogwen.export import copying, decoding
from geogwen.export.bands import find_band
from geogwen.export.grid import Grid
from geogwen.export.resampling import resampled
from geogwen.export.steps import When

netCDF4 = decoding.netcdf4()  # Some versions warn on import.
LON, LAT = np.arange(-2.75, 3, 0.5), np.arange(44.25, 48, 0.5)
PLANE = CRS("+proj=laea +lat_0=46 +lon_0=0 +x_0=400000 +y_0=300000 +datum=WGS84")
X, Y = np.arange(220e3, 600e3, 4e4), np.arange(140e3, 480e3, 4e4)
POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}


@pytest.fixture(scope="module")
def result():
    layer = points()
    shapes = gpd.points_from_xy(layer.geometry.x * 0.006 - 3, layer.geometry.y * 0.004 + 44)
    return fit(layer.set_geometry(shapes, crs=4326), "y ~ x1", bandwidth=100)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def field(lon, lat):
    return np.sin(np.radians(60 * lon)) + (lat - 46) / 3


def array(values=None, lon=LON, lat=LAT, **attributes):
    values = field(*np.meshgrid(lon, lat)) if values is None else values
    return xr.DataArray(values, {"lat": lat, "lon": lon}, ("lat", "lon"), "x1", attributes)


def numbered(name, steps):
    """Each step holds its own number."""
    return xr.concat([array() * 0 + i for i in range(len(steps))], name).assign_coords(
        {name: steps}
    )


def grid(west, north, cell, width, height, crs=4326):
    transform = rasterio.Affine(cell, 0, west, 0, -cell, north)
    return Grid(rasterio.CRS.from_user_input(crs), transform, width, height)


def centres(cells, crs=4326):
    at = cells.position(*np.indices((cells.height, cells.width)) + 0.5)
    return Transformer.from_crs(cells.crs, crs, always_xy=True).transform(*at)


def read(source, target=None, method="bilinear", time=None):
    """Return a covariate on the target or its own grid, and that grid."""
    source = Path(source) if isinstance(source, str) else source
    with rasterio.Env(), ExitStack() as files:
        band = find_band("x1", source, When(time), True, files)
        target = target or band.grid
        reader = resampled(copying.copied(band, target, files), target, method, files)
        return reader(((0, target.height), (0, target.width))), target


def step_of(source, time=None):
    return read(source, time=time)[0][0, 0]


def random_layout(random, projected):
    """Return March 2001 of one field among other steps, and its encoding."""

    def pick(*choices):
        return choices[random.integers(len(choices))]

    east, north = np.meshgrid(*((X, Y) if projected else (LON, LAT)))
    if projected:
        east, north = Transformer.from_crs(PLANE, 4326, always_xy=True).transform(east, north)
    values = field(east, north) + np.array([-1, 0, 1])[:, None, None]
    unit, metres = pick(("m", 1), ("km", 1000), ("kilometres", 1000), ("100 km", 1e5))
    if projected:
        names, marks = pick((("y", "x"), None), (("j", "i"), "axis"), (("v", "u"), "standard_name"))
        axes = [Y / metres, X / metres]
        tags = [{"units": unit}, {"units": unit}]
        for tag, letter in zip(tags if marks else [], "yx", strict=False):
            tag[marks] = letter.upper() if marks == "axis" else f"projection_{letter}_coordinate"
    else:
        names = pick(("lat", "lon"), ("Latitude", "Longitude"), ("j", "i"))
        axes = [LAT, pick(LON, LON % 360, LON + 360)]
        tags = [{"units": f"degrees_{way}"} if "j" in names else {} for way in ("north", "east")]
    kind = pick("f4", "f8")
    coords = {n: (n, at.astype(kind), tag) for n, at, tag in zip(names, axes, tags, strict=True)}

    packing, code = pick(
        ({"dtype": "f4"}, -99.9),
        ({"dtype": "f8"}, -9999),
        ({"dtype": "i2", "scale_factor": np.float32(2e-4), "add_offset": np.float32(0.5)}, -30000),
        ({"dtype": "i4", "scale_factor": -1e-5, "add_offset": 7.0}, -5),
    )
    stored = (values - packing.get("add_offset", 0)) / packing.get("scale_factor", 1)
    kind = np.dtype(packing.pop("dtype"))
    stored = (np.rint(stored) if kind.kind == "i" else stored).astype(kind)
    least, most = stored.min(), stored.max()
    code, missing = pick(
        (code, {"_FillValue": kind.type(code)}),
        (code, {"missing_value": code}),
        (code, {"missing_value": np.array([code - 1, code], kind), "_FillValue": most + 9}),
        (code, {"valid_min": least}),
        (most + 1, {"valid_max": most}),
        (most + 1, {"valid_range": np.array([least, most])}),
        (netCDF4.default_fillvals[kind.str[1:]], {}),
    )
    stored[:, 2, 3] = code

    calendar = pick("standard", "noleap", "360_day", "julian", "all_leap")
    clock = {"units": pick("days since 2000-01-01", "hours since 1900-1-1"), "calendar": calendar}
    months = [cftime.datetime(2001, month, 1, calendar=calendar) for month in (2, 3, 4, 5)]
    edges = cftime.date2num(months, **clock).astype(float)
    share = pick(0, 0.5, 1)
    bounds = {"bounds": "sides"} if share == 1 or pick(True, False) else {}
    coords["time"] = ("time", edges[:-1] + share * np.diff(edges), clock | bounds)
    data = xr.Dataset({"x1": (("time", *names), stored, packing | missing)}, coords)
    if bounds:
        data["sides"] = (("time", "two"), np.c_[edges[:-1], edges[1:]])
    if projected:
        mapping = PLANE.to_cf() | {"GeoTransform": "0 1000 0 0 0 -1000"}  # from before a cut
        mapping |= {"false_easting": 4e5 / metres, "false_northing": 3e5 / metres}
        mapping.pop(pick("crs_wkt", "grid_mapping_name"))
        data["crs"], data["x1"].attrs["grid_mapping"] = ((), 0, mapping), "crs"
    turned = {name: slice(None, None, pick(1, -1)) for name in ("time", *names)}
    data = data.isel(turned).transpose(*random.permutation(["time", *names]).tolist(), ...)
    return data, {"x1": {} if "_FillValue" in missing else {"_FillValue": None}}


@pytest.mark.parametrize("seed", range(60))
def test_every_layout_gives_the_same_predictions(seed, result):
    random, projected = np.random.default_rng(seed), seed % 2
    data, encoding = random_layout(random, projected)
    form, group = [("NETCDF3_64BIT", None), ("NETCDF4", None), ("NETCDF4", "a/b")][seed % 3]
    data.to_netcdf("a.nc", format=form, group=group, engine="netcdf4", encoding=encoding)
    cells = grid(2e5, 48e4, 4e4, 10, 9, PLANE) if projected else grid(-3, 48, 0.5, 12, 8)
    lon, lat = centres(cells)
    values = field(lon, lat)
    values[-3, 3] = np.nan
    shapes = gpd.points_from_xy(lon.ravel(), lat.ravel(), crs=4326)
    places = gpd.GeoDataFrame({"x1": values.ravel()}, geometry=shapes)
    expected = result.predict(places.dropna())["fitted"].reindex(places.index)

    def check(source):
        result.to_raster("out.tif", overwrite=True, covariates={"x1": source}, time="2001-03")
        with rasterio.open("out.tif") as file:
            found = centres(Grid(file.crs, file.transform, file.width, file.height))
            assert_allclose((found[0] - lon + 180) % 360, 180, atol=1e-5)
            assert_allclose(found[1], lat, atol=1e-5)
            assert_allclose(file.read(1).ravel(), expected, atol=1e-3)

    check("a.nc")
    if "sides" not in data:
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            options = {"group": group, "decode_coords": "all", "mask_and_scale": seed % 4 < 2}
            opened = xr.load_dataset("a.nc", **options)
        before = opened.copy(deep=True)
        check(opened["x1"])
        xr.testing.assert_identical(opened, before)


@pytest.mark.parametrize(
    ("time", "step"),
    [("2001-01", 0), ("Feb 2001", 1), ("2001-02-01", 1), ("2001-03-31", 2), ("2001-04", None)],
)
def test_a_step_stamped_at_its_end_is_known_by_its_bounds(time, step):
    edges = pd.date_range("2001-01-01", periods=4, freq="MS").to_numpy()
    data = numbered("time", edges[1:]).to_dataset()
    data["sides"] = (("time", "two"), np.c_[edges[:-1], edges[1:]])
    data["time"].attrs["bounds"], data["time"].encoding["units"] = "sides", "days since 2001-1-1"
    data.to_netcdf("a.nc")
    if step is not None:
        assert step_of("a.nc", time) == step
        return
    with pytest.raises(InputError, match=r"It has 2001-01-01.*2001-03-01"):
        step_of("a.nc", time)
    with pytest.warns(GeogwenWarning, match="bounds of 'time' did not come with the DataArray"):
        step_of(data["x1"], time)


def test_an_hour_is_known_by_its_stamp_and_an_instant_has_no_period():
    for unit, methods, time in [
        ("hours", "sum", "2001-01-01 02:00"),
        ("days", "point", "20010103"),
    ]:
        data = (
            numbered("time", [1, 2, 3]).assign_attrs(cell_methods=f"time: {methods}").to_dataset()
        )
        data["sides"] = (("time", "two"), [[0, 1], [1, 2], [2, 3]])
        data["time"].attrs = {"units": f"{unit} since 2001-01-01", "bounds": "sides"}
        data.to_netcdf("a.nc")
        assert step_of("a.nc", time) == 1


@pytest.mark.parametrize("form", ["NETCDF3_64BIT", "NETCDF4"])
def test_steps_are_chosen_by_their_text(form):
    numbered("season", ["DJF", "JJA", "MAM"]).to_netcdf("a.nc", format=form)
    assert step_of("a.nc/x1/season=jja") == 1
    with pytest.raises(InputError, match=r"It has DJF, JJA, MAM.*a.nc/x1/season=DJF"):
        step_of("a.nc")
    crops = numbered("crop", [0, 0, 0]).drop_vars("crop")
    crops.assign_coords(name=("crop", np.array([b"rye", b"oats", b"rice"]))).to_netcdf("b.nc")
    assert [step_of("b.nc/name=rice"), step_of("b.nc/crop=2")] == [2, 1]
    numbered("time", ["2020Q1", "2020Q2", "2020Q3"]).to_netcdf("c.nc", format=form)
    assert [step_of("c.nc", "Q2 2020"), step_of("c.nc/x1/time=13/08/2020")] == [1, 2]


def test_a_dataarray_has_its_own_advice(result):
    days = numbered("time", pd.date_range("2020-07-01", periods=3))
    assert step_of(days.chunk(), "2 July 2020") == 1
    with pytest.warns(GeogwenWarning, match="is for 2020-07-01 00:00:00 only"):
        step_of(days.isel(time=0), "2020-07-02")
    plane = array().rename(lon="x", lat="y")
    curved = plane.assign_coords(lon=plane + plane.x, lat=plane + plane.y).drop_vars(["x", "y"])
    cone = {"grid_mapping_name": "albers_conical_equal_area"}
    utm = plane.assign_coords(crs=((), 0, CRS(32631).to_cf()))
    for source, message in [
        (days, r"the DataArray 'x1' needs one time.*time= or with \.sel"),
        (days[:0], "no step of 'time'"),
        (days.to_dataset(), "or an xarray DataArray"),
        (array().astype(str), "not numbers"),
        (array()[0], "does not say where its cells lie"),
        (curved, "is a curved grid"),
        (plane, "no CRS in the DataArray 'x1'.*write_crs"),
        (plane.assign_attrs(grid_mapping="crs"), 'decode_coords="all"'),
        (plane.assign_coords(crs=((), 0, cone)), "lacks 'standard_parallel'"),
        (utm.assign_coords(x=("x", LON, {"units": "furlong"})), "'x' is in 'furlong'"),
    ]:
        with pytest.raises(InputError, match=message):
            result.to_raster("out.tif", covariates={"x1": source})


def test_a_valid_range_is_read_in_the_units_that_it_is_in():
    stored = np.resize(np.int16([-3000, 100, 3000]), (8, 12))
    packing = {"scale_factor": np.float32(0.01), "add_offset": np.float32(280)}
    for limits in np.int16([-2000, 2000]), np.float32([260, 300]), np.float32([-2000, 2000]):
        array(stored, valid_range=limits, **packing).to_netcdf("a.nc")
        assert_allclose(read("a.nc")[0][0, :3], [np.nan, 281, np.nan])
    kelvin = array(np.full((8, 12), 280.0), valid_min=200.0)
    celsius = (kelvin - 273).assign_attrs(kelvin.attrs)
    with pytest.warns(GeogwenWarning, match=r"outside its valid_min 200.0. They are used"):
        assert (read(celsius)[0] == 7).all()
    celsius.to_netcdf("b.nc")
    with pytest.raises(InputError, match=r"Every value of b.nc/x1 .* outside its valid_min"):
        read("b.nc")


def test_bytes_may_be_unsigned():
    stored = np.resize(np.uint8([3, 200, 253]), (8, 12)).view("int8")
    limits = np.uint8([0, 250])
    for tags in (
        {"_Unsigned": "true", "valid_range": limits.view("int8")},
        {"valid_range": [0, 250]},
    ):
        array(stored, **tags).to_netcdf("a.nc", format="NETCDF3_64BIT")
        assert_array_equal(read("a.nc")[0][0, :3], [3, 200, np.nan])


def test_a_group_takes_coordinates_from_above_and_damage_is_named():
    xr.Dataset(coords={"lat": LAT, "lon": LON}).to_netcdf("a.nc")
    for group, factor in ("low", 1), ("high", 2):
        (array() * factor).drop_vars(["lat", "lon"]).to_netcdf("a.nc", "a", group=group)
    values, cells = read("a.nc/high/x1")
    assert_allclose(values, 2 * field(*centres(cells)))
    with pytest.raises(InputError, match=r"as in a.nc/low/x1"):
        read("a.nc")
    Path("b.nc").write_bytes(Path("a.nc").read_bytes()[:2000])
    with pytest.raises(InputError, match=r"b.nc.*cannot be read as NetCDF"):
        read("b.nc")
    array().to_netcdf("c.nc", format="NETCDF3_64BIT")
    Path("c.nc").write_bytes(Path("c.nc").read_bytes()[:800])
    with pytest.raises(InputError, match="is cut short"):
        read("c.nc")


def test_a_coordinate_with_two_dimensions_is_read_only_by_its_name():
    array().rename("t2m").assign_coords(height=array() * 0 + 7).to_netcdf("a.nc")
    assert_allclose(read("a.nc")[0][::-1], array())
    assert step_of("a.nc/height") == 7


def test_a_grid_with_no_axes_lies_at_its_geotransform():
    mapping = {"crs_wkt": PLANE.to_wkt(), "GeoTransform": "1000 40 5 9000 5 -40"}
    tilted = array().drop_vars(["lat", "lon"]).assign_coords(crs=((), 0, mapping))
    values, cells = read(tilted)
    assert cells.transform == rasterio.Affine(40, 5, 1000, 5, -40, 9000)
    assert_array_equal(values, tilted)
    with pytest.raises(InputError, match="is tilted, but its axes are not"):
        read(tilted.assign_coords(lat=LAT, lon=LON))


def test_a_file_with_text_may_be_open_elsewhere():
    """Opened by its path, such a file crashes the interpreter."""
    numbered("season", ["DJF", "JJA"]).to_netcdf("a.nc")
    with xr.open_dataarray("a.nc") as held:
        assert [step_of("a.nc/season=JJA") for _ in range(5)] == [1] * 5
        assert held.mean() == 0.5


@pytest.mark.parametrize(
    ("mapping", "text", "unit", "metres"),
    [
        (POLE, "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +lon_0=18 +datum=WGS84", "degrees", 1),
        (
            {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": 50}
            | {"latitude_of_projection_origin": 45, "semi_major_axis": 6371e3},
            "+proj=lcc +lat_1=50 +lat_2=50 +lat_0=45 +R=6371000",
            "km",
            1000,
        ),
        (
            {"grid_mapping_name": "lambert_conformal_conic", "longitude_of_central_meridian": 3}
            | {"latitude_of_projection_origin": 45, "scale_factor_at_projection_origin": 0.9},
            "+proj=lcc +lat_1=45 +lat_0=45 +lon_0=3 +k_0=0.9 +datum=WGS84",
            "m",
            1,
        ),
        (
            {"grid_mapping_name": "transverse_mercator", "false_easting": 5e5},
            "+proj=tmerc +x_0=500000 +datum=WGS84",
            "km",
            1000,
        ),
        (
            {"grid_mapping_name": "geostationary", "sweep_angle_axis": "x"}
            | {"perspective_point_height": 35786023},
            "+proj=geos +h=35786023 +sweep=x +datum=WGS84",
            "rad",
            35786023,
        ),
    ],
    ids=["rotated pole", "one parallel", "scaled cone", "origin in metres", "satellite"],
)
def test_a_grid_mapping_puts_values_where_proj_does(mapping, text, unit, metres):
    change = Transformer.from_crs(4326, text, always_xy=True)
    west, south, east, north = change.transform_bounds(-4, 43, 4, 49)
    x, y = np.linspace(west, east, 200), np.linspace(south, north, 200)
    values = field(*change.transform(*np.meshgrid(x, y), direction="INVERSE"))
    axes = {name: (name, at / metres, {"units": unit}) for name, at in [("y", y), ("x", x)]}
    source = xr.DataArray(values, axes | {"crs": ((), 0, mapping)}, ("y", "x"))
    for target in None, grid(-1, 47, 0.01, 50, 50):
        found, cells = read(source, target)
        assert_allclose(found, field(*centres(cells)), atol=2e-3)


@pytest.mark.parametrize("longitude", [-162, -20, 100])
def test_longitudes_about_a_moved_pole_are_not_taken_for_true_ones(longitude):
    pole = POLE | {"grid_north_pole_longitude": longitude}
    lon, lat = np.arange(0.5, 360), np.arange(-89.5, 90)
    turned = grid(-30, 10, 1, 60, 20, CRS.from_cf(pole))
    world = array(np.sin(np.radians(lon)) + lat[:, None] / 90, lon, lat)
    east, north = centres(turned)
    assert_allclose(read(world, turned)[0], np.sin(np.radians(east)) + north / 90, atol=5e-3)
    axes = {"rlat": np.arange(9.5, -10, -1), "rlon": np.arange(-29.5, 30), "crs": ((), 0, pole)}
    region = xr.DataArray(north, axes, ("rlat", "rlon"))
    found, cells = read(region, grid((longitude + 175) % 360, 55, 0.25, 40, 40))
    assert_allclose(found, centres(cells)[1], atol=0.02)


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:32631", "EPSG:2222"])
def test_what_gdal_writes_is_read_as_its_geotiff(crs):
    cells, values = grid(3, 48, 0.5, 12, 8, crs), np.random.default_rng(0).random((8, 12))
    with rasterio.open("a.tif", "w", "GTiff", count=1, dtype="float64", **cells._asdict()) as file:
        file.write(values, 1)
        file.close()
        rasterio.shutil.copy("a.tif", "a.nc", driver="netCDF")
    found, own = read("a.nc")
    assert own == cells
    assert_array_equal(found, values)


def test_rounding_and_gaussian_latitudes_are_not_unevenness():
    fine = (179 + np.arange(300) / 10800).astype("f4")  # Rounding moves these by 8% of a cell.
    gaussian = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(94)[0]))
    values = np.random.default_rng(0).random((94, 300))
    for lon in fine, fine.astype(float), fine - 180:
        assert_array_equal(read(array(values, lon, gaussian))[0], values[::-1])


@pytest.mark.parametrize("seed", range(4))
def test_an_uneven_grid_is_resampled_by_its_own_cells(seed):
    random = np.random.default_rng(seed)
    lon, lat = (start + np.cumsum(random.uniform(0.2, 0.55, 14)) for start in (-3, 43))
    values = random.uniform(1, 9, (14, 14))
    source = array(values, lon, lat)[:: (-1) ** seed].transpose(*["lon", "lat"][:: (-1) ** seed])
    target = grid(-2.4, 46.4, 0.07, 40, 40)
    at = np.stack(centres(target)[::-1], axis=-1)
    for method, name in ("bilinear", "linear"), ("nearest", "nearest"):
        expected = RegularGridInterpolator((lat, lon), values, name)(at)
        assert_allclose(read(source, target, method)[0], expected)

    def shares(axis, ends):
        middles = (axis[1:] + axis[:-1]) / 2
        edges = np.r_[2 * axis[0] - middles[0], middles, 2 * axis[-1] - middles[-1]]
        return np.diff(((ends[:, None] - edges[:-1]) / np.diff(edges)).clip(0, 1), axis=0)

    steps = 0.07 * np.arange(41)
    expected = -shares(lat, 46.4 - steps) @ values @ shares(lon, steps - 2.4).T
    assert_allclose(read(source, target, "sum")[0], expected, atol=1e-3 * expected.max())


def test_uneven_cells_follow_their_bounds_keep_their_holes_and_join_around_the_world():
    lon, edges = np.arange(5.0, 360, 10), np.array([40.0, 41, 47, 48])
    values = np.cos(np.radians(lon - 40)) + np.array([[0], [np.nan], [0]])
    data = array(values, lon, [40.5, 42, 47.5]).to_dataset()
    data["sides"] = (("lat", "two"), np.c_[edges[:-1], edges[1:]])
    data["lat"].attrs["bounds"] = "sides"
    data.to_netcdf("a.nc")
    found, cells = read("a.nc", grid(-4, 49, 1, 8, 10))
    east, north = centres(cells)
    expected = np.where(np.isin(north, [40.5, 47.5]), np.cos(np.radians(east - 40)), np.nan)
    assert_allclose(found, expected, atol=5e-3)


def test_an_uneven_first_raster_is_pointed_out(result):
    source = array(lat=np.r_[LAT[:2], LAT[2:4] + 0.2, LAT[4:]])
    result.to_raster("even.tif", covariates={"x1": array()})
    with pytest.warns(GeogwenWarning, match="not evenly spaced, and a GeoTIFF's must be"):
        result.to_raster("out.tif", covariates={"x1": source})
    with rasterio.open("out.tif") as file, rasterio.open("even.tif") as even:
        assert_allclose(file.read(), even.read(), atol=1e-5)


@pytest.mark.parametrize(
    ("target", "most"),
    [
        (grid(-3, 48, 0.3, 20, 14), 0.03),
        (grid(100, 10, 20, 2, 2), 0.3),
        (grid(-2e6, 2e6, 1e5, 40, 40, 3413), 0.3),
        (grid(55e4, 826e4, 1e4, 60, 30, 32760), 0.03),
        (grid(-180, 90, 4, 90, 45), 1),
    ],
    ids=["seam", "coarse", "pole", "date line", "world"],
)
@pytest.mark.parametrize("method", ["bilinear", "sum"])
def test_only_the_windows_that_are_needed_are_read(target, most, method, monkeypatch):
    cells, values = grid(0, 90, 0.5, 720, 360), np.random.default_rng(0).random((360, 720))
    with rasterio.open("a.tif", "w", "GTiff", count=1, dtype="float64", **cells._asdict()) as file:
        file.write(values, 1)
    array(values, np.arange(0.25, 360, 0.5), np.arange(89.75, -90, -0.5)).to_netcdf("a.nc")
    sizes, whole = [], decoding.Values.read

    def counted(*arguments):
        block = whole(*arguments)
        sizes.append(block.size)
        return block

    monkeypatch.setattr(copying, "_TILE", 16)
    monkeypatch.setattr(decoding.Values, "read", counted)
    assert_array_equal(read("a.nc", target, method)[0], read("a.tif", target, method)[0])
    assert max(sizes) <= 16**3
    assert sum(sizes) <= most * values.size


def test_xarray_is_imported_only_for_netcdf():
    code = "import sys, geogwen.export.downscaling; sys.exit('xarray' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
