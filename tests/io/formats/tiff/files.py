"""Small files in the layouts of instruments and of other programs."""

import struct

import numpy as np
import tifffile

MARKERS = ["DAPI", "CD3", "PanCK"]
SETTINGS = (
    "SI.hChannels.channelSave = [1;2]\nSI.hRoiManager.scanFrameRate = 20\nSI.hStackManager.framesPerSlice = "
)


def picture(shape, dtype="uint8", seed=0):
    """Gentle waves with a little noise, which JPEG keeps well. No two planes are alike."""
    has_samples = len(shape) > 2 and shape[-1] in (3, 4)
    *leading, height, width = (*shape[:-3], shape[-1], *shape[-3:-1]) if has_samples else shape
    rng, (y, x) = np.random.default_rng(seed), np.mgrid[:height, :width]
    phases = rng.uniform(0, 6, (2, *leading, 1, 1))
    values = 125 + 50 * np.sin(x / 23 + phases[0]) + 50 * np.sin(y / 31 + phases[1])
    values = (values + rng.normal(0, 2, values.shape)) * (1 if np.dtype(dtype).itemsize == 1 else 100)
    return np.ascontiguousarray(np.moveaxis(values, -3, -1) if has_samples else values).astype(dtype)


def appended(path):
    for number, frame in enumerate(picture((6, 40, 50), "uint16")):
        tifffile.imwrite(path, frame, append=True, metadata={"exposure": 0.5, "frame": number})


def slide(path, quality=70):
    image = picture((700, 1100, 3))
    text = "Aperio Image Library v11.2.1\r\n1100x700 (240x240) JPEG/RGB Q=70"
    fields = "|AppMag = 20|MPP = 0.4990|Patient = A. N. Other|StripeWidth = 2040"
    jpeg = {"compression": "jpeg", "compressionargs": {"level": quality}, "metadata": None}
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(image, tile=(240, 240), description=text + fields, **jpeg)
        tiff.write(image[::10, ::10], description=text + fields, **jpeg)
        tiff.write(image[::4, ::4], tile=(240, 240), description=text, **jpeg)
        for kind, name in ((1, "label"), (9, "macro")):
            description = f"Aperio Image Library v11.2.1\r\n{name} 40x30"
            tiff.write(image[:30, :40], subfiletype=kind, description=description, metadata=None)


def qptiff(path):
    def described(kind, body=""):
        root = "PerkinElmer-QPI-ImageDescription"
        return f'<?xml version="1.0" encoding="utf-8"?><{root}><ImageType>{kind}</ImageType>{body}</{root}>'

    bodies = [
        "<Name>DAPI</Name><Color>0,0,255</Color><SlideID>secret</SlideID><Objective>20x</Objective>",
        "<Name>Opal 520</Name><Biomarker>CD3</Biomarker><Color>0,255,0</Color>",
        "<Name>Opal 690</Name><Biomarker>PanCK</Biomarker><Color>255,0,0</Color>",
    ]
    common = {"software": "PerkinElmer-QPI", "metadata": None, "resolution": (2e4, 2e4), "resolutionunit": 3}
    with tifffile.TiffWriter(path) as tiff:
        for plane, body in zip(picture((3, 130, 150)), bodies, strict=True):
            tiff.write(plane, tile=(64, 64), description=described("FullResolution", body), **common)
        tiff.write(picture((13, 15, 3)), description=described("Thumbnail"), **common)


def scanimage(path, pages=10, settings=SETTINGS + "1000"):
    """Returns the pages."""
    planes, text, rois = picture((pages, 32, 40), "int16"), settings.encode() + b"\0", b'{"RoiGroups": 1}\0'
    with tifffile.TiffWriter(path, bigtiff=True) as tiff:
        tiff.filehandle.write(struct.pack("<4I", 0x07030301, 3, len(text), len(rois)) + text + rois)
        for number, plane in enumerate(planes):
            stamp, artist = f"frameNumbers = {number // 2 + 1}", (315, "s", 0, rois)
            tiff.write(plane, description=stamp, software=settings, metadata=None, extratags=[artist])
    return planes


def geotiff(path, bands, masked=False, **profile):
    import rasterio

    count, height, width = bands.shape
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(10, 0, 500_000, 0, -10, 4_000_000)}
    sizes = {"count": count, "height": height, "width": width, "dtype": bands.dtype, "driver": "GTiff"}
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        rasterio.open(path, "w", **place | sizes | profile) as file,
    ):
        file.write(bands)
        if masked:
            file.write_mask(np.add.outer(np.arange(height), np.arange(width)) > 200)


def raw(path, size=2):
    """As a DNG: a preview that has the camera's tags, with the mosaic in a sub-directory."""
    camera = [(271, "s", 0, "Maker"), (50706, "B", 4, b"\1\4\0\0"), (50728, "2I", 3, (1, 2, 1, 1, 2, 3))]
    pattern = bytes(np.resize([0, 1, 1, 2], size**2).tolist())
    mosaic = [(33421, "H", 2, (size, size)), (33422, "B", size**2, pattern), (50714, "H", 1, 64)]
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(picture((12, 15, 3)), subfiletype=1, subifds=1, extratags=camera, metadata=None)
        tiff.write(
            picture((48, 60), "uint16"), photometric="cfa", subfiletype=0, extratags=mosaic, metadata=None
        )
