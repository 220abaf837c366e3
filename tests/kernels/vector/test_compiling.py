"""The vector type on other CPUs, and the compile cache."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import tiledenoise
from tiledenoise.kernels.vector import cache

ROOT = Path(tiledenoise.__file__).parents[1]
TRANSPOSE = """
import numpy as np
from tiledenoise import kernels
print(int(kernels.nlm.separable.transpose(np.arange(64, dtype="f4").reshape(1, 1, 8, 8))[0, 0, 0, 1]))
"""


def python(*arguments, folder=ROOT, **variables):
    environment = {**os.environ, "PYTHONPATH": str(folder), **variables}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.mark.parametrize(
    "variables",
    [{"NUMBA_CPU_NAME": "generic"}, {"TILEDENOISE_LANES": "16"}],
    ids=["no AVX or FMA", "the width of AVX-512"],
)
def test_kernels_are_right_on_other_cpus(variables):
    chosen = "equals_the_formula and (paper or tuned)"
    chosen += " or rules_equal" if "NUMBA_CPU_NAME" in variables else ""
    files = ["tests/kernels/nlm/test_nlm.py", "tests/kernels/groups/test_groups.py"]
    assert (
        " passed"
        in python("-m", "pytest", "-q", "-p", "no:cacheprovider", *files, "-k", chosen, **variables).stdout
    )


def test_the_cache_is_reused_but_never_stale(tmp_path):
    shutil.copytree(ROOT / "tiledenoise", tmp_path / "tiledenoise")

    def run():
        done = python("-c", TRANSPOSE, folder=tmp_path, TILEDENOISE_CACHE=str(tmp_path / "cache"))
        return int(done.stdout), "compiling" in done.stderr

    assert run() == (8, True)
    assert run() == (8, False)
    (entry,) = (tmp_path / "cache").glob("*/*")
    entry.write_bytes(entry.read_bytes()[:-50])
    assert run() == (8, True)
    helper = tmp_path / "tiledenoise/kernels/vector/squares.py"
    helper.write_text(helper.read_text().replace("rows[0::2] + rows[1::2]", "rows[1::2] + rows[0::2]"))
    assert run() == (12, True)


def test_an_unusable_cache_folder_is_passed_over(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("TILEDENOISE_CACHE", str(tmp_path / "file" / "cache"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "second"))
    assert cache.folder.__wrapped__().parent == tmp_path / "second" / "tiledenoise"


def test_holes_are_filled_as_the_image_is_padded():
    from tiledenoise.kernels.pixels.fill import fill

    image = np.random.default_rng(0).random((1, 20, 30), np.float32)
    missing = np.zeros(image.shape, bool)
    missing[:, :, 18:] = True
    filled = np.where(missing, np.float32("nan"), image)
    fill(filled, missing, (0, 5, 5), (0, 9, 9))
    np.testing.assert_array_equal(filled[0, :, :23], np.pad(image[0, :, :18], ((0, 0), (0, 5)), "reflect"))
    assert np.isfinite(filled).all()
