from pathlib import Path

import pytest

from tiledenoise.methods import METHODS


@pytest.mark.parametrize("method", METHODS)
def test_the_manual_has_every_option(method):
    page = (Path(__file__).parents[2] / "docs" / "methods.md").read_text(encoding="utf-8")
    sections = dict(section.split("\n", 1) for section in page.split("\n## ")[1:])
    text = sections["Options of every method"] + sections[method]
    assert [name for name in METHODS[method].options.model_fields if f"\n| `{name}` |" not in text] == []
