"""The flags that several subcommands share. Those of the methods are derived from their option models."""

import argparse
import re
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from tiledenoise.methods import METHODS

_STATED_NOISE = {
    "gain": "a detector's noise: the value of one photon",
    "offset": "with --gain: the value of no photons",
    "read_noise": "with --gain: the noise at no photons",
    "rician": "magnitude MRI: the noise of the real and imaginary parts",
    "looks": "radar or ultrasound speckle: the number of looks of an intensity image",
}


def number(text: str) -> int | float:
    try:
        return int(text) if re.fullmatch(r"[-+]?\d+", text) else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def numbers(text: str) -> Any:
    """One number, or a tuple of those between commas."""
    values = tuple(number(part.strip()) for part in text.split(","))
    return values[0] if len(values) == 1 else values


def _edges(text: str) -> Any:
    edges = numbers(text.lower().replace("x", ","))
    if not all(
        isinstance(edge, int) and edge > 0 for edge in (edges if isinstance(edges, tuple) else [edges])
    ):
        raise argparse.ArgumentTypeError(f"{text!r} must be whole numbers of pixels, at least 1")
    return edges


def _option_value(text: str) -> Any:
    try:
        return numbers(text)
    except argparse.ArgumentTypeError:
        return text.lower()


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _default(value: Any) -> Any:
    """An option's default, as the help words it."""
    if isinstance(value, bool):
        return "on" if value else "off"
    return "chosen for the image" if value is None else value


def _options() -> dict[str, tuple[FieldInfo, list[str]]]:
    """Each option, with the methods that take it."""
    found: dict[str, tuple[FieldInfo, list[str]]] = {}
    for method, entry in METHODS.items():
        for name, field in entry.options.model_fields.items():
            found.setdefault(name, (field, []))[1].append(method)
    return found


def add_source(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source", metavar="IN", help="an image file, a Zarr store, a folder of slices or a URL"
    )
    add = parser.add_argument_group("the image").add_argument
    add("--axes", help="such as TCZYX or YXS, in place of what the file says")
    add("--channel-axis", type=int, metavar="N", help="the axis of colour samples, in place of --axes")
    add("--series", metavar="NAME", help="the one image to take from a file that holds several")
    add("--nodata", type=number, metavar="VALUE", help="the value that marks missing pixels")
    add("--spacing", type=numbers, metavar="Z,Y,X", help="the voxel size, in place of what the file says")

    add = parser.add_argument_group("the noise, which is estimated unless given").add_argument
    add("--sigma", type=numbers, metavar="S", help="white noise of this level, or S1,S2,... by channel")
    add("--sigma-map", metavar="FILE", help="an image of the noise's standard deviation at each pixel")
    add("--noise", metavar="FILE", help="a model saved by `inspect --save-noise`")
    for name, text in _STATED_NOISE.items():
        add(_flag(name), type=numbers, metavar="VALUE", help=text)


def add_method(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the method").add_argument
    add("--method", default="nlm", metavar="M", help=f"{', '.join(METHODS)} (default: nlm)")
    add("--dtype", help="the result's type, such as float32 (default: the image's)")
    for name, (field, methods) in _options().items():
        only = "" if len(methods) == len(METHODS) else f"for {', '.join(methods)}; "
        text = f"{field.description or ''} ({only}default: {_default(field.default)})".replace("%", "%%")
        if field.annotation in (bool, bool | None):
            add(_flag(name), action=argparse.BooleanOptionalAction, help=text)
        elif bool in get_args(field.annotation):  # which can also be "auto"
            add(_flag(name), nargs="?", const=True, type=_option_value, metavar="auto|true|false", help=text)
            add(_flag(f"no_{name}"), dest=name, action="store_const", const=False, help="switch that off")
        else:
            choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
            add(_flag(name), type=_option_value, metavar="|".join(map(str, choices)) or "VALUE", help=text)


def add_workers(group: Any, scheduler: bool = True) -> None:
    group.add_argument("--workers", type=int, metavar="N", help="local threads (default: one per core)")
    if scheduler:
        group.add_argument("--scheduler", metavar="ADDRESS", help="a dask scheduler, such as tcp://head:8786")


def add_tile(group: Any) -> None:
    text = (
        "an edge length, or one per axis; it changes memory and speed, never the result (default: automatic)"
    )
    group.add_argument("--tile", type=_edges, metavar="N", help=text)


def _given(parsed: argparse.Namespace, names: Any) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(parsed, name, None)) is not None}


def step_arguments(parsed: argparse.Namespace) -> dict[str, Any]:
    """The flags as arguments of `parse_step`."""
    return _given(parsed, ["method", "sigma", "sigma_map", "noise", "dtype", *_STATED_NOISE, *_options()])
