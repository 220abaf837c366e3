"""Filling a template. Every value is escaped, and loses any credentials in a URL."""

from typing import Any

from tiledenoise.io import storage
from tiledenoise.version import __version__


def _redacted(value: Any) -> str:
    # Redacting a picture's data would take long, and could change it.
    text = str(value)
    return text if text.startswith("data:image/png;base64,") and "://" not in text else storage.redact(text)


def figure(value: float) -> str:
    """Three or four significant digits, and every digit of a 16-bit value."""
    return f"{value:.0f}" if 1000 <= abs(value) < 1e7 else f"{value + 0:.4g}"


def render(template: str, **values: Any) -> str:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        finalize=_redacted,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["figure"] = figure
    return environment.get_template(template).render(version=__version__, **values)
