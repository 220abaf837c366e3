"""The registry of formats. Each is a file or folder here, which is imported when it is first used."""

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType


@dataclass(frozen=True)
class Format:
    name: str
    reader: str = ""
    """The module with `read` and, if results are written in this format, `read_record`."""
    writer: str = ""
    """The module and the `Writer` class, with a dot between them."""
    suffixes: tuple[str, ...] = ()
    """The usual one first. They pick a target's format, and that of a source with no signature."""
    signatures: tuple[bytes, ...] = ()
    offset: int = 0
    """Where in a file a signature lies."""


ZARR = Format("Zarr", "zarr.read", "zarr.write.ZarrWriter", (".zarr",))
SLICES = Format("folders of numbered slices", "slices")
FORMATS = (
    ZARR,
    Format("OME-Zarr", "", "zarr.write.ZarrWriter", (".ome.zarr",)),
    Format(
        "TIFF",
        "tiff.read",
        "tiff.write.TiffWriter",
        (".tif", ".tiff", ".btf", ".tf8"),
        (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    ),
    Format("OME-TIFF", "", "tiff.write.OmeTiffWriter", (".ome.tif", ".ome.tiff", ".ome.btf", ".ome.tf8")),
    Format("OME-XML companions", "tiff.read", "", (".ome",)),
    Format("PNG", "png", "png.PngWriter", (".png",), (b"\x89PNG",)),
    Format("JPEG", "jpeg", "jpeg.JpegWriter", (".jpg", ".jpeg"), (b"\xff\xd8\xff",)),
    Format(
        "MRC",
        "mrc",
        "mrc.MrcWriter",
        (".mrc", ".mrcs", ".map", ".rec", ".st", ".ali", ".ccp4"),
        (b"MAP",),
        208,
    ),
    Format("NPY", "npy", "npy.NpyWriter", (".npy",), (b"\x93NUMPY",)),
    SLICES,
)


def module(name: str) -> ModuleType:
    return import_module(f"{__name__}.{name}")
