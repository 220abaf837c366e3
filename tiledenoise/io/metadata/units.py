"""Units of length and time, under the names that OME-Zarr gives them."""

METRES = {
    "picometer": 1e-12,
    "angstrom": 1e-10,
    "nanometer": 1e-9,
    "micrometer": 1e-6,
    "millimeter": 1e-3,
    "centimeter": 1e-2,
    "inch": 0.0254,
    "meter": 1.0,
    "kilometer": 1e3,
}
SECONDS = {
    "nanosecond": 1e-9,
    "microsecond": 1e-6,
    "millisecond": 1e-3,
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": 86400.0,
}
SYMBOLS = dict(
    zip(
        [*METRES, *SECONDS],
        ["pm", "Å", "nm", "µm", "mm", "cm", "in", "m", "km", "ns", "µs", "ms", "s", "min", "h", "d"],
        strict=True,
    )
)
"""As OME-XML spells them."""

_SPELLINGS = {symbol.casefold(): unit for unit, symbol in SYMBOLS.items()} | {
    "um": "micrometer",
    "micron": "micrometer",
    "\\u00b5m": "micrometer",
    "\\u00c5": "angstrom",
    "inches": "inch",
    "us": "microsecond",
    "msec": "millisecond",
    "sec": "second",
    "hr": "hour",
}


def unit_name(text: object) -> str:
    """The name of the unit that a file spells as `text`, or "" when it is not known."""
    word = str(text).strip().casefold().replace("metre", "meter")
    for spelling in (word, word.removesuffix("s")):
        if spelling in SYMBOLS or spelling in _SPELLINGS:
            return _SPELLINGS.get(spelling, spelling)
    return ""
