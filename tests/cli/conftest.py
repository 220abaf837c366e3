import re

import pytest

from tests.jobs.support import picture, save
from tiledenoise.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds in.tif. Gives the status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    save(tmp_path / "in.tif", picture())

    def run(line):
        status = main(line.split())
        out, err = capsys.readouterr()
        return status, out, re.sub("tiledenoise: compiling.*\n", "", err)

    return run
