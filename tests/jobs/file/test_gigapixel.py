import re

from tests.jobs.support import finish, listing, start


def test_the_pipeline_on_a_small_image(tmp_path):
    status, out, err = finish(start("pipelines.gigapixel", tmp_path, "--gigapixels", 0.0012, "--workers", 1))
    assert status == 0, err
    before, after = map(float, re.findall(r"([\d.]+) dB", out))
    assert 20 < before < 20.4 and after > 28
    assert listing(tmp_path) == ["nlm.zarr", "noisy.zarr"]
