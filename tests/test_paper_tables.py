import re

import numpy as np
import pytest

from pipelines import paper_tables


def cells(text, image, label):
    row = next(line for line in text.splitlines() if line.startswith(f"| {image} | {label} |"))
    return np.array(re.findall(r"([\d.]+) \(([\d.]+)\)", row), float)


def test_every_published_row_has_a_figure_per_sigma():
    assert set(paper_tables.PUBLISHED) == set(paper_tables.TABLES)
    for table in paper_tables.PUBLISHED.values():
        assert {len(row) for rows in table["rows"].values() for row in rows.values()} == {
            len(table["sigmas"])
        }


def test_generated_images_need_no_files_and_absent_ones_are_named(tmp_path, capsys):
    paper_tables.main([str(tmp_path), "--images", "checker", "house256", "--sigmas", "100"])
    out, err = capsys.readouterr()
    assert cells(out, "checker", "nlem")[0, 0] > cells(out, "checker", "nlm")[0, 0] + 1
    assert "skipped house256" in err


@pytest.mark.parametrize(("table", "method"), [("nlem", "nlem"), ("nlem", "nlm"), ("snlm-box", "snlm")])
def test_house_agrees_with_the_papers(data, capsys, table, method):
    paper_tables.main(
        [str(data / "classic"), "--tables", table, "--images", "house256", "--sigmas", "20", "50"]
    )
    ours, theirs = cells(capsys.readouterr().out, "house256", method).T
    assert (ours > theirs - 0.15).all()
    checked = (
        1 if method == "snlm" else 2
    )  # in heavy noise snlm is further above the paper: see docs/papers.md
    np.testing.assert_allclose(ours[:checked], theirs[:checked], atol=0.15)


def test_the_adaptive_search_saves_comparisons_at_little_cost(data):
    figures = paper_tables.measure("adaptive", paper_tables.load(data / "classic", "boat512")[::2, ::2], 10)
    assert figures["MSE ratio"] < 1.1
    assert figures["acceleration"] > 10
