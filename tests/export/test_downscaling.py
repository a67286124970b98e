import geopandas as gpd
import numpy as np
import pytest
import rasterio
from helpers import fit, points, quietly
from numpy.testing import assert_allclose
from pyproj import Transformer

from geogwen import GeogwenWarning, InputError
from geogwen.cli import main
from geogwen.export import raster

EAST, NORTH, CRS = 500_000, 4_500_000, "EPSG:32616"
GRID = rasterio.Affine(25, 0, EAST, 0, -25, NORTH + 1000)


def sites(**options):
    layer = points(**options)
    return layer.set_geometry(layer.translate(EAST, NORTH), crs=CRS)


@pytest.fixture(scope="module")
def result():
    return fit(sites(), "y ~ x1 + x2", bandwidth=80)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(raster, "_BLOCK", 16)
    write("a.tif", noise(1))
    write("b.tif", noise(2))


def noise(seed):
    return np.random.default_rng(seed).normal(size=(40, 40))


def write(name, values, transform=GRID, crs=CRS, **options):
    bands = values.reshape(-1, *values.shape[-2:])
    count, height, width = bands.shape
    with rasterio.open(
        name, "w", "GTiff", width, height, count, crs, transform, bands.dtype, **options
    ) as file:
        file.write(bands)


def read(name="out.tif"):
    with rasterio.open(name) as file:
        return dict(zip(file.descriptions, file.read(), strict=True))


def centres(transform=GRID, shape=(40, 40)):
    row, column = np.indices(shape).reshape(2, -1)
    return map(np.array, rasterio.transform.xy(transform, row, column))


def cells(transform=GRID, crs=CRS, **columns):
    shapes = gpd.points_from_xy(*centres(transform), crs=crs)
    return gpd.GeoDataFrame({k: np.ravel(v) for k, v in columns.items()}, geometry=shapes)


def assert_bands(expected, tolerance=1e-5):
    for name, band in read().items():
        assert_allclose(band.ravel(), expected[name], rtol=1e-5, atol=tolerance)


@pytest.mark.parametrize("kind", ["own", "degrees", "rotated", "no CRS"])
def test_cells_hold_the_predictions_at_their_centres(kind, result):
    transform, crs = {
        "own": (GRID, CRS),
        "degrees": (rasterio.Affine(2e-4, 0, -86.999, 0, -2e-4, 40.659), "EPSG:4326"),
        "rotated": (rasterio.Affine(20, 4, EAST, 4, -20, NORTH + 800), CRS),
        "no CRS": (rasterio.Affine(25, 0, 0, 0, -25, 1000), None),
    }[kind]
    result = result if crs else fit(points(), "y ~ x1 + x2", bandwidth=80)
    write("a.tif", noise(1), transform, crs)
    write("b.tif", noise(2), transform, crs)
    result.to_raster("out.tif", covariates={"X2": "b.tif", "x1": "a.tif"})
    assert list(read()) == ["fitted", "b_const", "b_x1", "b_x2"]
    assert np.isfinite(read()["fitted"]).all()
    assert_bands(result.predict(cells(transform, crs, x1=noise(1), x2=noise(2))))
    with rasterio.open("out.tif") as file:
        assert (file.transform, file.crs) == (transform, crs)


def test_another_grid_is_resampled_and_keeps_its_holes(result):
    def slope(east, north):
        return (east - EAST) / 500 - (north - NORTH) / 400

    coarse = rasterio.Affine(8e-4, 0, -87.004, 0, -8e-4, 40.664)
    east, north = Transformer.from_crs(4326, CRS, always_xy=True).transform(*centres(coarse))
    packed = np.rint((slope(east, north) - 1) * 1000).astype("int16").reshape(40, 40)
    packed[8:11, 8:12] = -32768
    write("b.tif", packed, coarse, "EPSG:4326", nodata=-32768)
    with rasterio.open("b.tif", "r+") as file:
        file.scales, file.offsets = [0.001], [1]
    first = noise(1)
    first[:16, :16], first[30, 30] = -9999, np.nan
    write("a.tif", first, nodata=-9999)
    result.to_raster("out.tif", covariates={"x1": "a.tif", "x2": "b.tif"})

    places = cells(x1=noise(1), x2=slope(*centres()))
    hole = gpd.GeoSeries.from_xy([-86.9976, -86.9944], [40.6552, 40.6576]).union_all().envelope
    in_hole = places.to_crs(4326).within(hole).to_numpy()
    missing = in_hole | ~(first > -9999).ravel()
    assert (in_hole & (first > -9999).ravel()).sum() > 50
    for band in read().values():
        assert (np.isnan(band).ravel() == missing).all()
    errors = np.abs(read()["fitted"].ravel() - result.predict(places)["fitted"])[~missing]
    assert errors.median() < 1e-3
    assert errors.max() < 0.1  # Beside the hole, there are neighbours on one side only.


def test_a_mask_hides_cells_of_a_raster_without_a_crs():
    flat = rasterio.Affine(25, 0, 0, 0, -25, 1000)
    write("a.tif", noise(1), flat, None)
    write("b.tif", np.ones((20, 20), "uint8"), rasterio.Affine(50, 0, 0, 0, -50, 1000), None)
    with rasterio.open("b.tif", "r+") as file:
        file.write_mask(np.tile(np.arange(20) < 15, (20, 1)))
    model = fit(points(), "y ~ x1 + x2", bandwidth=80)
    model.to_raster("out.tif", covariates={"x1": "a.tif", "x2": "b.tif"})
    assert (np.isfinite(read()["fitted"]) == (np.arange(40) < 30)).all()


def test_categories_are_not_blended_and_counts_take_their_exposure():
    layer = sites(family="poisson").assign(soil=np.arange(200) % 2 * 2 + 1)
    model = fit(layer, "y ~ x1 + C(soil)", "poisson", bandwidth=120, dispersion=3)
    soil = np.random.default_rng(0).choice([1, 3], (10, 10)).astype("uint8")
    soil[0, 0] = 2
    write("soil.tif", soil, rasterio.Affine(100, 0, EAST, 0, -100, NORTH + 1000))
    write("size.tif", np.exp(noise(3)))
    sources = {"x1": "a.tif", "soil": "soil.tif", "size": "size.tif"}
    with pytest.warns(GeogwenWarning, match="In 16 cells of soil.tif.*such as 2") as said:
        model.to_raster("out.tif", covariates=sources)
    assert len(said) == 1
    places = cells(x1=noise(1), soil=np.kron(soil, np.ones((4, 4))), size=np.exp(noise(3)))
    assert_bands(quietly(model.predict, places))
    write("soil.tif", np.full((40, 40), 7, "uint8"))
    with pytest.raises(InputError, match=r"The model's are \['1', '3'\]"):
        model.to_raster("other.tif", covariates=sources)


def test_undeclared_no_data_and_far_cells_are_pointed_out_once(result):
    values = noise(1)
    values[::10, 0] = -9999
    write("a.tif", values)
    sources = {"x1": "a.tif", "x2": "b.tif"}
    with pytest.warns(GeogwenWarning, match="In 4 cells of a.tif, 'x1' is far outside.*-9999"):
        result.to_raster("out.tif", covariates=sources)
    wide = rasterio.Affine(100, 0, EAST, 0, -25, NORTH + 1000)
    write("a.tif", noise(1), wide)
    write("b.tif", noise(2), wide)
    expected = quietly(result.predict, cells(wide, x1=noise(1), x2=noise(2)))
    far = (expected["status"] == 9).sum()
    with pytest.warns(GeogwenWarning) as said:
        result.to_raster("out.tif", overwrite=True, covariates=sources)
    assert [str(w.message).split(", the")[0] for w in said if "status 9" in str(w.message)] == [
        f"In {far:,} cells"
    ]
    assert_bands(expected)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize("side", [5, 40, 200])
def test_fitted_counts_do_not_depend_on_the_cells_of_the_people(family, side):
    model = quietly(fit, sites(family=family), "y ~ x1", family, bandwidth=120)
    grid = rasterio.Affine(1000 / side, 0, EAST, 0, -1000 / side, NORTH + 1000)
    write("size.tif", np.full((side, side), 8000 / side**2), grid)
    model.to_raster("out.tif", covariates={"x1": "a.tif", "SIZE": "size.tif"})
    assert_bands(model.predict(cells(x1=noise(1), size=np.full(1600, 5))))


def test_cells_beyond_a_raster_are_counted_and_its_holes_are_not(result):
    first, second = noise(1), noise(2)[:, :25]
    first[0], second[5, :7] = np.nan, np.nan
    write("a.tif", first)
    write("b.tif", second)
    with pytest.warns(GeogwenWarning, match="b.tif.*does not reach 585 cells of a.tif") as said:
        result.to_raster("out.tif", covariates={"x1": "a.tif", "x2": "b.tif"})
    assert len(said) == 1
    assert np.isfinite(read()["fitted"]).sum() == 39 * 25 - 7


@pytest.mark.parametrize(
    ("shift", "scale", "message"),
    [
        (5000, 1e-4, "a scale of 0.0001 and an offset of 0"),
        (0, 1e-4, "a scale of 0.0001 and an offset of 0"),  # Unpacked, it is in the fit's range.
        (5000, None, "runs from .*Every cell is outside"),
    ],
)
def test_a_raster_in_other_units_than_the_fit_is_named(shift, scale, message):
    model = fit(sites().eval(f"x1 = 1000 * x1 + {shift}"), "y ~ x1", bandwidth=80)
    stored = 1000 * noise(1) + shift
    write("a.tif", stored if scale else stored / 1e4)
    with rasterio.open("a.tif", "r+") as file:
        file.scales = [scale or 1]
    with pytest.warns(GeogwenWarning, match=f"In a.tif, 'x1' .*{message}"):
        model.to_raster("out.tif", covariates={"x1": "a.tif"})


def test_the_first_raster_may_run_from_0_to_360(result):
    east, west = (rasterio.Affine(2e-4, 0, at, 0, -2e-4, 40.659) for at in (273.001, -86.999))
    write("a.tif", noise(1), east, "EPSG:4326")
    write("b.tif", noise(2), west, "EPSG:4326")
    result.to_raster("out.tif", covariates={"x1": "a.tif", "x2": "b.tif"})
    assert_bands(result.predict(cells(west, "EPSG:4326", x1=noise(1), x2=noise(2))))


def test_refusals_write_nothing(result, tmp_path):
    write("bare.tif", noise(2), crs=None)
    write("far.tif", noise(2), rasterio.Affine(25, 0, EAST + 9e4, 0, -25, NORTH))
    write("stack.tif", np.stack([noise(1), noise(2)]))
    (tmp_path / "text.tif").write_text("no")
    (tmp_path / "cut.tif").write_bytes((tmp_path / "b.tif").read_bytes()[:6000])
    for sources, message in [
        ({}, r"no raster for \['x2'\]"),
        ({"x22": "b.tif"}, "Did you mean 'x2'"),
        ({"x2": 3}, "a raster file for each column"),
        ({"x2": "c.tif"}, "no file 'c.tif'"),
        ({"x2": "text.tif"}, "cannot be read as a raster"),
        ({"x2": "cut.tif"}, "damaged"),
        ({"x2": "bare.tif"}, "bare.tif has no CRS"),
        ({"x2": "far.tif"}, "overlap"),
        ({"x1": "far.tif", "x2": "far.tif"}, "near enough"),
        ({"x2": "stack.tif"}, "2 bands, and none is named 'x2'"),
        ({"x2": "b.tif/x2"}, "none is named 'x2'"),
    ]:
        with pytest.raises(InputError, match=message):
            result.to_raster("out.tif", covariates={"x1": "a.tif"} | sources)
    sources = {"x1": "a.tif", "x2": "b.tif"}
    for call, message in [
        (lambda: result.to_raster("out.tif"), "either a cell_size"),
        (lambda: result.to_raster("out.tif", 50, covariates=sources), "either a cell_size"),
        (lambda: result.to_raster("out.tif", None, sources), "by name"),
        (lambda: result.to_raster("out.tif", 50, original_units=True), "need covariates"),
        (lambda: result.to_raster("a.tif", None, True, covariates=sources), "one of the cov"),
        (lambda: result.predict("a.tif"), "is a raster"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    values = np.ones((40, 40))
    values[33, 21] = 0
    write("a.tif", values)
    model = fit(sites().eval("x1 = exp(x1)"), "y ~ log(x1)", bandwidth=80)
    with pytest.raises(InputError, match=r"no finite value in row \(33, 21\).*no-data"):
        model.to_raster("out.tif", covariates={"x1": "a.tif"})
    assert not list(tmp_path.glob("out*")) + list(tmp_path.glob(".geogwen*"))


def test_the_command_reads_named_bands_and_undoes_a_logarithm(capsys):
    model = fit(sites().eval("y = exp(y)"), "log(y) ~ x1 + x2", bandwidth=80)
    model.save("a.gwen")
    write("stack.tif", np.stack([noise(2), noise(1)]))
    with rasterio.open("stack.tif", "r+") as file:
        file.descriptions = ["x2", "x1"]
    command = "predict a.gwen -o out.tif --covariates x1=stack.tif x2=stack.tif/x2 --original-units"
    assert main(command.split()) == 0
    places = cells(x1=noise(1), x2=noise(2))
    assert_bands(model.predict(places, original_units=True))
    places.to_file("places.gpkg")
    assert main(["predict", "a.gwen", "-o", "out.gpkg", "--original-units", "places.gpkg"]) == 0
    assert_bands(gpd.read_file("out.gpkg"))
    for flags, message in [
        ("", "either a layer"),
        ("a.tif", "--covariates column=a.tif"),
        ("--covariates a.tif", "height=dem.tif"),
        ("--covariates x1=a.tif x2=b.tif --interval 0.9", "--interval is for a layer"),
    ]:
        assert main(f"predict a.gwen -o new.tif {flags}".split()) == 2
        assert message in capsys.readouterr().err
