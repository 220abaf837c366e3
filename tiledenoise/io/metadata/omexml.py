"""OME-XML: what it says of an image, and a document for the images that we write."""

import re
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from tiledenoise.io.dataset import Channel, Image, Metadata, Step
from tiledenoise.io.metadata.units import METRES, SECONDS, SYMBOLS, unit_name

SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
TYPES = {name: name for name in ("uint8", "uint16", "uint32", "int8", "int16", "int32")} | {
    "float32": "float",
    "float64": "double",
}
_STEPS = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
_RECORD = "tiledenoise/record"
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def parse(text: str | bytes) -> Element:
    """The document with its own namespace taken off the tags, and kept as the attribute xmlns."""
    root = ElementTree.fromstring(text)
    namespace = root.tag[: root.tag.find("}") + 1]
    for element in root.iter():
        element.tag = element.tag.removeprefix(namespace)
    root.set("xmlns", namespace.strip("{}") or SCHEMA)
    return root


def serialise(root: Element) -> str:
    text = _NOT_XML.sub("", ElementTree.tostring(root, "unicode"))
    return '<?xml version="1.0" encoding="UTF-8"?>' + text.encode("ascii", "xmlcharrefreplace").decode()


def children(parent: Element, *names: str) -> list[Element]:
    return [child for child in parent if child.tag.rpartition("}")[2] in names]


def _remove(parent: Element, *names: str) -> None:
    for child in children(parent, *names):
        parent.remove(child)


def metadata(image: Element, meta: Metadata) -> Metadata:
    (pixels,) = children(image, "Pixels")
    steps = {
        axis: Step(
            float(pixels.attrib[name]), unit_name(pixels.get(f"{name}Unit", "s" if axis == "T" else "µm"))
        )
        for axis, name in _STEPS.items()
        if float(pixels.get(name, 0)) > 0
    }
    channels = tuple(
        Channel(
            channel.get("Name", ""),
            f"{int(rgba) >> 8 & 0xFFFFFF:06X}" if (rgba := channel.get("Color")) else "",
        )
        for channel in children(pixels, "Channel")
    )
    return replace(meta, title=image.get("Name", ""), steps=steps or meta.steps, channels=channels)


def standard_axes(axes: str, free: str) -> str | None:
    """`axes` with each letter that OME lacks replaced by one of `free`. None if there are too few."""
    spare = [axis for axis in free if axis not in axes]
    foreign = [axis for axis in axes if axis not in "TZCYXS"]
    if len(foreign) > len(spare):
        return None
    return axes.translate(str.maketrans(dict(zip(foreign, spare, strict=False))))


def _new_image(image: Image, number: int, sizes: Mapping[str, int]) -> Element:
    meta = image.meta
    element = Element("Image", ID=f"Image:{number}", Name=meta.title or image.name)
    pixels = SubElement(element, "Pixels", ID=f"Pixels:{number}")
    for axis, step in meta.steps.items():
        if axis in _STEPS and step.size and step.unit in (SECONDS if axis == "T" else METRES):
            pixels.set(_STEPS[axis], repr(abs(float(step.size))))
            pixels.set(f"{_STEPS[axis]}Unit", SYMBOLS[step.unit])
    count = sizes.get("C", 1)
    for position, channel in enumerate(meta.channels if len(meta.channels) == count else [Channel()] * count):
        entry = SubElement(pixels, "Channel", ID=f"Channel:{number}:{position}")
        if channel.name:
            entry.set("Name", channel.name)
        if re.fullmatch("[0-9A-Fa-f]{6}", channel.color):
            entry.set("Color", str(int.from_bytes(bytes.fromhex(channel.color + "FF"), signed=True)))
    return element


def _plane_counts(sizes: Mapping[str, int]) -> dict[str, str]:
    counts = {axis: sizes.get(axis, 1) for axis in "XYZCT"} | {"C": sizes.get("C", 1) * sizes.get("S", 1)}
    return {f"Size{axis}": str(count) for axis, count in counts.items()}


def _lay_out(pixels: Element, sizes: Mapping[str, int], dtype: np.dtype, storage: Element) -> None:
    """Say how the planes are stored: in the order of `sizes`."""
    order = [axis for axis in reversed(list(sizes)) if axis in "ZCT"]
    order += [axis for axis in "ZCT" if axis not in order]
    if pixels.get("Type") != TYPES[dtype.name]:
        pixels.attrib.pop("SignificantBits", None)
    pixels.attrib.update(_plane_counts(sizes), DimensionOrder="XY" + "".join(order), Type=TYPES[dtype.name])
    pixels.attrib.update(BigEndian="false", Interleaved=str(list(sizes)[-1] == "S").lower())
    _remove(pixels, "TiffData", "BinData", "MetadataOnly")
    for surplus in children(pixels, "Channel")[sizes.get("C", 1) :]:
        pixels.remove(surplus)
    for channel in children(pixels, "Channel"):
        channel.set("SamplesPerPixel", str(sizes.get("S", 1)))
    for plane in children(pixels, "Plane"):
        _remove(plane, "HashSHA1")
    pixels.insert(len(children(pixels, "Channel")), storage)


def _annotate(root: Element, images: Sequence[Element], record: str) -> None:
    if not children(root, "StructuredAnnotations"):
        root.insert(list(root).index(images[-1]) + 1, Element("StructuredAnnotations"))
    (annotations,) = children(root, "StructuredAnnotations")
    prefix = annotations.tag.removesuffix("StructuredAnnotations")
    identity = f"Annotation:tiledenoise:{len(annotations)}"
    comment = SubElement(annotations, f"{prefix}CommentAnnotation", ID=identity, Namespace=_RECORD)
    SubElement(comment, f"{prefix}Value").text = record
    for image in images:
        SubElement(image, f"{prefix}AnnotationRef", ID=identity)


def describe(
    original: str | None,
    images: Sequence[tuple[Image, Mapping[str, int], np.dtype]],
    record: str | None,
    *,
    in_tiff: bool,
) -> str:
    """A document for images with these sizes and types, keeping all of the `original` that is still true."""
    root = parse(original) if original else Element("OME", xmlns=SCHEMA)
    before, elements, page = children(root, "Image"), [], 0
    for number, (image, sizes, dtype) in enumerate(images):
        element = before[image.meta.native["ome"]] if before else None
        if element is None or _plane_counts(sizes).items() - children(element, "Pixels")[0].attrib.items():
            identity = {} if element is None else {"ID": element.attrib["ID"]}
            element = _new_image(image, number + len(before), sizes)
            element.attrib.update(identity)
        planes = sizes.get("Z", 1) * sizes.get("C", 1) * sizes.get("T", 1)
        place = (
            Element("TiffData", IFD=str(page), PlaneCount=str(planes)) if in_tiff else Element("MetadataOnly")
        )
        _lay_out(children(element, "Pixels")[0], sizes, dtype, place)
        elements.append(element)
        page += planes
    if len(elements) < len(before):  # plates and folders would point at images that are gone
        _remove(root, "Project", "Dataset", "Folder", "Plate", "Screen")
    position = list(root).index(before[0]) if before else 0
    _remove(root, "Image")
    root[position:position] = elements
    if record and (root.get("xmlns") == SCHEMA or children(root, "StructuredAnnotations")):
        _annotate(root, elements, record)
    root.set("UUID", uuid.uuid5(uuid.NAMESPACE_OID, serialise(root) + (record or "")).urn)
    return serialise(root)
