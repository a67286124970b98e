"""What a killed process leaves behind: ours, or that of another program."""

import itertools
import os
import shutil
import sqlite3
from contextlib import closing

import pyogrio
import pytest

import geogwen
from geogwen.files import geopackage
from geogwen.files.writing import write_layer


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "live").mkdir()
    return tmp_path / "live"


def state(path):
    layer = geogwen.read(path)
    return list(layer), layer.iloc[:, 0].tolist(), layer.crs


@pytest.mark.skipif(os.name != "posix", reason="needs links")
@pytest.mark.parametrize("name", ["a.shp", "a.gdb", "a.geojson"])
def test_after_each_step_the_files_are_the_old_or_the_new(name, folder, places, monkeypatch):
    """A copy of the folder at some moment is what a kill at that moment leaves."""
    write_layer(places(old=[1, 2]), folder / name, False)
    (folder / "a.cpg").unlink(missing_ok=True)  # A shapefile then gains a part.
    old, numbers, copies = state(folder / name), itertools.count(), []

    def copying(step):
        def run(*arguments, **options):
            step(*arguments, **options)
            if "dir_fd" not in options:  # That is the clearing up.
                copies.append(shutil.copytree(folder, folder.parent / str(next(numbers)), True))

        return run

    crs = 4326 if name == "a.geojson" else None  # A shapefile then loses a part.
    with monkeypatch.context() as patch:
        for step in ("replace", "unlink"):
            patch.setattr(os, step, copying(getattr(os, step)))
        write_layer(places(new=[3, 4, 5]).set_crs(crs, allow_override=True), folder / name, True)
    new = state(folder / name)
    states = [state(copy / name) for copy in copies]
    assert states == [old] * states.count(old) + [new] * states.count(new)
    assert new in states
    for copy in copies[::4]:
        write_layer(places(next=[6]), copy / name, True)
        for work in copy.glob(".*"):
            shutil.rmtree(work)
        assert not any(path.is_symlink() for path in copy.rglob("*"))
        assert state(copy / name)[1] == [6]


@pytest.mark.parametrize("name", ["a.shp", "a.gdb"])
@pytest.mark.parametrize("missing", ["link", "symlink"])
def test_a_drive_without_links(name, missing, folder, places, monkeypatch):
    def refused(*arguments, **options):
        raise PermissionError

    write_layer(places(old=[1, 2]), folder / name, False)
    monkeypatch.setattr(os, missing, refused)
    write_layer(places(new=[3]), folder / name, True)
    assert state(folder / name)[1] == [3]
    assert not list(folder.glob(".*"))


@pytest.mark.parametrize("committed", [False, True])
def test_gdal_reads_a_geopackage_whose_change_was_cut_short(committed, folder, places):
    write_layer(places(v=[1, 2]), folder / "a.gpkg", False)
    with geopackage.transaction(folder / "a.gpkg") as database:
        database.execute("PRAGMA cache_size = 1")
        database.execute("CREATE TABLE filler (content BLOB)")
        database.execute("INSERT INTO filler VALUES (zeroblob(300000))")
        if committed:
            database.commit()
        read, rewritten = (shutil.copytree(folder, folder.parent / name) for name in "12")
    assert len(os.listdir(read)) == 2
    assert pyogrio.read_dataframe(read / "a.gpkg", layer="a")["v"].tolist() == [1, 2]
    for place in (read, rewritten, folder):
        write_layer(places(v=[3]), place / "a.gpkg", True)
        assert state(place / "a.gpkg")[1] == [3]
        assert os.listdir(place) == ["a.gpkg"]
    with closing(sqlite3.connect(folder / "a.gpkg")) as database:
        assert database.execute("PRAGMA journal_mode").fetchone() == ("delete",)


@pytest.mark.parametrize("mode", ["wal", "delete"])
@pytest.mark.parametrize("emptied", [False, True])
def test_a_deleted_geopackages_journal_is_not_played_back(mode, emptied, folder, places):
    write_layer(places(old=range(50)), folder / "a.gpkg", False)
    with closing(sqlite3.connect(folder / "a.gpkg", isolation_level=None)) as database:
        database.executescript(f"PRAGMA journal_mode = {mode}; PRAGMA cache_size = 1; BEGIN")
        database.execute("CREATE TABLE notes AS SELECT zeroblob(300000)")
        if mode == "wal":
            database.commit()
        path = shutil.copytree(folder, folder.parent / "crashed") / "a.gpkg"
    path.write_bytes(b"") if emptied else path.unlink()
    write_layer(places(v=range(3000)), path, emptied)
    assert os.listdir(path.parent) == ["a.gpkg"]
    assert state(path)[1] == list(range(3000))


def test_the_log_of_another_file_is_not_played_into_an_existing_one(folder, places):
    for name in ("a.gpkg", "b.gpkg"):
        write_layer(places(v=[1]), folder / name, False)
    with geopackage.transaction(folder / "b.gpkg") as database:
        database.execute("CREATE TABLE notes (text)")
        database.commit()
        shutil.copy(folder / "b.gpkg-wal", folder / "a.gpkg-wal")
    before = (folder / "a.gpkg").read_bytes()
    with pytest.raises(geogwen.InputError, match="another program"):
        write_layer(places(v=[2]), folder / "a.gpkg", True)
    assert (folder / "a.gpkg").read_bytes() == before
