import errno
import json
import os
import socket
import subprocess
import sys
import time

import pytest

from tiledenoise.jobs.resume.lock import LEASE_SECONDS, locked


@pytest.fixture
def no_flock(monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", unsupported)


@pytest.mark.parametrize("lease", [False, True])
def test_one_holder_at_a_time(tmp_path, request, lease):
    if lease:
        request.getfixturevalue("no_flock")
    path = str(tmp_path / "lock")
    for _ in range(2):
        with locked(path, "out"), pytest.raises(BlockingIOError, match="writing out"), locked(path, "out"):
            pass
        assert not list(tmp_path.iterdir())


def lease(folder, **facts):
    holder = {"host": socket.gethostname(), "pid": os.getpid(), "renewed": time.time()}
    (folder / "lock.lease").write_text(json.dumps(holder | facts))
    return str(folder / "lock")


def test_a_lease_holds_while_it_is_renewed(tmp_path, no_flock):
    with pytest.raises(BlockingIOError, match="on node7"), locked(lease(tmp_path, host="node7"), "out"):
        pass
    with locked(lease(tmp_path, host="node7", renewed=time.time() - LEASE_SECONDS - 1), "out"):
        assert json.loads((tmp_path / "lock.lease").read_text())["pid"] == os.getpid()


def test_the_lease_of_a_dead_process_on_this_machine_is_taken_at_once(tmp_path, no_flock):
    process = subprocess.Popen([sys.executable, "-c", ""])
    process.wait()
    with locked(lease(tmp_path, pid=process.pid), "out"):
        assert json.loads((tmp_path / "lock.lease").read_text())["pid"] == os.getpid()
