"""GeoTIFF, written and read back by GDAL."""

import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal

from tests.io.helpers import convert, load, only, read, values

rasterio = pytest.importorskip("rasterio")
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

NORTH_UP = rasterio.Affine(10, 0, 500_000, 0, -10, 4_000_000)
ROTATED = rasterio.Affine(9.4, -3.4, 500_000, -3.4, -9.4, 4_000_000)
CUSTOM = "+proj=laea +lat_0=51 +lon_0=7 +datum=WGS84"
KEPT = "crs transform nodata dtypes scales offsets units descriptions colorinterp mask_flag_enums"


def create(path, bands, mask=None, **profile):
    count, height, width = bands.shape
    profile = {"crs": "EPSG:32632", "transform": NORTH_UP, "driver": "GTiff"} | profile
    with rasterio.open(
        path, "w", count=count, height=height, width=width, dtype=bands.dtype, **profile
    ) as file:
        file.write(bands)
        if mask is not None:
            file.write_mask(mask)
    return path


def assert_same(source, target):
    with rasterio.open(source) as before, rasterio.open(target) as after:
        np.testing.assert_equal(
            *({key: getattr(file, key) for key in KEPT.split()} for file in (before, after))
        )
        assert_array_equal(after.read(), before.read())
        assert_array_equal(after.read_masks(), before.read_masks())


@pytest.mark.parametrize(
    ("count", "dtype", "profile"),
    [
        (1, "int16", {"nodata": -9999, "crs": "EPSG:4326"}),
        (1, "float32", {"nodata": np.nan, "compress": "deflate", "predictor": 3}),
        (1, "float32", {"nodata": -3.4028234663852886e38, "transform": ROTATED}),
        (1, "float64", {"nodata": -1.7976931348623157e308, "crs": CUSTOM}),
        (1, "uint32", {"nodata": 2**32 - 1, "endianness": "big"}),
        (2, "uint16", {"alpha": "yes"}),
        (3, "uint8", {"nodata": 0, "photometric": "rgb", "driver": "COG"}),
        (4, "uint8", {"photometric": "rgb", "alpha": "yes", "interleave": "band"}),
        (4, "uint8", {"photometric": "minisblack", "compress": "lzw"}),
        (13, "uint16", {"tiled": True, "compress": "zstd"}),
        (6, "float32", {"interleave": "band", "compress": "lerc"}),
    ],
)
def test_gdal_sees_the_same_dataset(tmp_path, count, dtype, profile):
    bands = values((count, 60, 80), dtype)
    bands[:, :10] = profile.get("nodata", 0)
    source = create(tmp_path / "in.tif", bands, **profile)
    np.testing.assert_equal(only(source).raster.nodata, profile.get("nodata"))
    convert(source, tmp_path / "out.tif")
    assert_same(source, tmp_path / "out.tif")
    for between in ("between.zarr", "between.ome.zarr"):
        convert(source, tmp_path / between)
        convert(tmp_path / between, tmp_path / f"{between}.tif")
        assert_same(source, tmp_path / f"{between}.tif")


def test_band_metadata_is_kept_and_statistics_are_dropped(tmp_path):
    source = create(tmp_path / "in.tif", values((2, 60, 80), "int16"))
    with rasterio.open(source, "r+") as file:
        file.scales, file.offsets, file.units = (0.5, 2), (1, -1), ("°C", "m")
        file.descriptions = ("red & <near>", "höhe")
        file.update_tags(SENSOR="x<y", AREA_OR_POINT="Point")
        file.update_tags(1, STATISTICS_MEAN="3", WAVELENGTH="665")
    convert(source, tmp_path / "out.tif")
    assert_same(source, tmp_path / "out.tif")
    assert [channel.name for channel in only(source).meta.channels] == ["red & <near>", "höhe"]
    with rasterio.open(tmp_path / "out.tif") as file:
        assert file.tags().items() >= {"SENSOR": "x<y", "AREA_OR_POINT": "Point"}.items()
        assert file.tags(1) == {"WAVELENGTH": "665"}
        assert "nlm" in file.tags(ns="tiledenoise")["record"]


def test_control_points_and_rational_polynomials(tmp_path):
    points = [
        rasterio.control.GroundControlPoint(r, c, 7 + c / 99, 51 - r / 99) for r in (0, 60) for c in (0, 80)
    ]
    scalars = {
        f"{name}_{kind}": 2.0
        for name in ("height", "lat", "line", "long", "samp")
        for kind in ("off", "scale")
    }
    series = {f"{name}_{kind}_coeff": list(range(20)) for name in ("line", "samp") for kind in ("num", "den")}
    rpcs = rasterio.rpc.RPC(**scalars, **series)
    source = create(
        tmp_path / "in.tif", values((1, 60, 80)), transform=None, gcps=points, rpcs=rpcs, crs="EPSG:4326"
    )
    convert(source, tmp_path / "out.tif")
    with rasterio.open(source) as before, rasterio.open(tmp_path / "out.tif") as after:
        assert [p.asdict() for p in after.gcps[0]] == [p.asdict() for p in before.gcps[0]] != []
        assert after.gcps[1] == before.gcps[1]
        assert after.rpcs == before.rpcs is not None


@pytest.mark.parametrize("internal", [True, False])
@pytest.mark.parametrize("interleave", ["pixel", "band"])
def test_masks_reach_the_file_and_its_overviews(tmp_path, internal, interleave):
    valid = np.ones((1100, 530), bool)
    valid[:301, :201] = False
    bands = np.where(valid, 200, 7).astype(np.uint8) * np.ones((3, 1, 1), np.uint8)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal):
        source = create(tmp_path / "in.tif", bands, valid, interleave=interleave)
    assert_array_equal(load(only(source).raster.mask).squeeze(), ~valid)
    convert(source, tmp_path / "out.tif")
    assert_same(source, tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif", overview_level=1) as file:
        overview = file.read(masked=True)
    assert overview.shape == (3, 275, 133)
    assert overview.mask[0].sum() == 75 * 50
    assert set(overview.compressed()) == {200}
    for between in ("between.zarr", "between.ome.zarr", "between.ome.tif"):
        convert(source, tmp_path / between)
        convert(tmp_path / between, tmp_path / f"again.{between}")
        assert_array_equal(load(only(tmp_path / f"again.{between}").raster.mask).squeeze(), ~valid)


def test_overviews_leave_out_nodata(tmp_path):
    band = np.full((1, 40, 1030), 500, np.int16)
    band[:, :, :101] = band[:, ::2, 200::2] = -9999
    convert(create(tmp_path / "in.tif", band, nodata=-9999), tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert file.overviews(1) == [2, 4]
    with rasterio.open(tmp_path / "out.tif", overview_level=0) as file:
        assert_array_equal(file.read(1)[3], [-9999] * 50 + [500] * 465)


def test_tiles_that_were_never_written_are_nodata(tmp_path):
    band = np.full((1, 600, 600), -1, np.int16)
    band[:, :100, :100] = 5
    assert_array_equal(
        read(create(tmp_path / "in.tif", band, nodata=-1, tiled=True, sparse_ok=True)), band[0]
    )


@pytest.mark.parametrize(
    ("name", "profile"),
    [
        ("in.tif", {"profile": "baseline", "nodata": 3}),
        ("in.tif", {"profile": "baseline", "crs": CUSTOM, "transform": ROTATED}),
        ("in.png", {"driver": "PNG", "nodata": 3}),
    ],
)
def test_georeferencing_in_an_auxiliary_file(tmp_path, name, profile):
    source = create(tmp_path / name, values((1, 60, 80)), **profile)
    convert(source, tmp_path / "out.tif")
    assert_same(source, tmp_path / "out.tif")


def test_a_world_file(tmp_path):
    source = create(tmp_path / "in.tif", values((1, 60, 80)), crs=None, transform=None)
    (tmp_path / "in.tfw").write_text("10\n0\n0\n-10\n500005\n3999995\n")
    (tmp_path / "in.prj").write_text(rasterio.CRS.from_epsg(32632).to_wkt(version="WKT1_ESRI"))
    convert(source, tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert (file.transform, file.crs.to_epsg()) == (NORTH_UP, 32632)


def test_zarr_gets_geozarr_attributes_and_png_a_warning(tmp_path):
    source = create(tmp_path / "in.tif", values((1, 60, 80)), transform=ROTATED)
    convert(source, tmp_path / "out.zarr")
    attributes = zarr.open_array(tmp_path / "out.zarr").attrs
    assert (attributes["proj:code"], attributes["spatial:transform"]) == ("EPSG:32632", list(ROTATED)[:6])
    assert "no place for the source's georeferencing" in convert(source, tmp_path / "out.png")


@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize(
    ("count", "dtype", "holes", "profile"),
    [
        (1, "float32", np.s_[:, 5:20, 7:30], {"nodata": np.nan}),
        (1, "float64", np.s_[:, :32], {"compress": "lerc_zstd"}),
        (3, "float32", np.s_[:, 5:20], {"compress": "lerc_deflate"}),
        (3, "float32", np.s_[1, 5:20], {}),
        (2, "float32", np.s_[1, 5:20], {"interleave": "band"}),
        (4, "uint8", np.s_[3, 5:20], {"photometric": "rgb", "alpha": "yes"}),
        (2, "int16", np.s_[:, :3], {"endianness": "big"}),
    ],
)
def test_lerc_masks_are_missing_pixels(tmp_path, count, dtype, holes, profile, tiled):
    bands = values((count, 49, 50), dtype)
    bands[3:] = 255
    bands[holes] = np.nan if "float" in dtype else 0
    profile = {"compress": "lerc", "tiled": tiled, "blockxsize": 16, "blockysize": 16} | profile
    source = create(tmp_path / "in.tif", bands, **profile)
    convert(source, tmp_path / "out.tif")
    assert_same(source, tmp_path / "out.tif")


@pytest.mark.parametrize("entry", ["<GeoTransform>100,2,0,900,0,-2</GeoTransform>", "<SRS>EPSG:32633</SRS>"])
def test_an_auxiliary_file_beside_a_raster_of_points(tmp_path, entry):
    with rasterio.open(create(source := tmp_path / "a.tif", values((1, 8, 9))), "r+") as file:
        file.update_tags(AREA_OR_POINT="Point")
    (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset>{entry}</PAMDataset>")
    convert(source, tmp_path / "b.tif")
    assert_same(source, tmp_path / "b.tif")
