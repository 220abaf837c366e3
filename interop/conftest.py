"""Every chosen source is converted once, and each program then looks at all the files."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path

import pytest

import tiledenoise as td
from interop.programs import Programs
from interop.samples import SAMPLES, Sample
from tiledenoise import io

DATA = Path(os.environ.get("TILEDENOISE_DATA", Path(__file__).parents[2] / "shared" / "data"))
TARGETS = (".tif", ".ome.tif", ".svs", ".png", ".jpg", ".mrc")
"""Those for which the programs read every kind of pixel."""
_NOT_IMAGES = (".md", ".msk", ".xml", ".npz")


@dataclass
class Case:
    source: Path
    sample: Sample
    dataset: io.Dataset | None = None
    refusal: str = ""
    results: tuple[Path, ...] = ()


def _third_party() -> list[str]:
    found = [*DATA.glob("formats/*/*"), *DATA.glob("failing/*")]
    return sorted(str(path.relative_to(DATA)) for path in found if path.suffix not in _NOT_IMAGES)


def pytest_report_header() -> str:
    others = f"{len(_third_party())} from {DATA}" if _third_party() else "no others: set TILEDENOISE_DATA"
    return f"sources: {len(SAMPLES)} generated, and {others}"


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    if "name" in metafunc.fixturenames:
        metafunc.parametrize("name", [*SAMPLES, *_third_party()])


def _converted(name: str, folder: Path) -> Case:
    """With a sigma of 0 the pixels stay as they are, so that they can be compared exactly."""
    sample = SAMPLES.get(name, Sample(lambda path: None))
    source = folder / name if name in SAMPLES else DATA / name
    sample.make(source)
    try:
        dataset = io.open_dataset(source)
    except ValueError as error:
        return Case(source, sample, refusal=str(error))
    results = []
    for suffix in sample.targets or TARGETS:
        target = (
            folder / suffix.replace(".", "_") / f"result{suffix}"
        )  # Bio-Formats joins files that lie together.
        try:
            io.writer_for(target, dataset, **sample.options)
        except ValueError:
            if sample.targets or suffix == ".tif":
                raise
            continue
        td.denoise_file(source, target, sigma=0, workers=1, **sample.options)
        results.append(target)
    return Case(source, sample, dataset, results=tuple(results))


@pytest.fixture(scope="session")
def cases(request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory) -> dict[str, Case]:
    chosen = (getattr(item, "callspec", None) for item in request.session.items)
    names = dict.fromkeys(each.params["name"] for each in chosen if each and "name" in each.params)
    with warnings.catch_warnings(action="ignore"):
        return {name: _converted(name, tmp_path_factory.mktemp("case")) for name in names}


@pytest.fixture(scope="session")
def programs(cases: dict[str, Case], tmp_path_factory: pytest.TempPathFactory) -> Programs:
    paths = [path for case in cases.values() if case.dataset for path in (case.source, *case.results)]
    return Programs([path for path in paths if path.is_file()], tmp_path_factory.mktemp("seen"))
