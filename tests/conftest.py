from pathlib import Path

import geopandas as gpd
import matplotlib
import pytest
from helpers import DEMO
from matplotlib import pyplot

import geogwen

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data in ../shared/data is not here")
    return folder


@pytest.fixture(scope="session")
def poverty(shared):
    return gpd.read_file(shared / "poverty" / "upper_midwest_1970.shp")


@pytest.fixture(scope="session")
def pysal():
    import libpysal

    return Path(libpysal.__file__).parent / "examples"


@pytest.fixture
def counties():
    return geogwen.datasets.load_midwest()


@pytest.fixture(scope="session")
def midwest():
    return geogwen.fit(geogwen.datasets.load_midwest(), DEMO)
