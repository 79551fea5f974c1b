"""Where the file system has no `flock`."""

import errno
import os
import socket
import stat

import pytest
from helpers import Stay, pretend, python

from jaxrot.results.storage import locks

fcntl = pytest.importorskip("fcntl")


def sweep(out):
    return pretend(Stay(), rho=0, horizon=5, out=out)


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK])
def folder(request, tmp_path, monkeypatch):
    """A directory that was written with `flock`, and has moved to where there is none."""

    def flock(file, operation):
        """As on Lustre and NFS, it fails only on a regular file."""
        if stat.S_ISREG(os.fstat(file if isinstance(file, int) else file.fileno()).st_mode):
            raise OSError(request.param, os.strerror(request.param))

    sweep(tmp_path)
    monkeypatch.setattr(fcntl, "flock", flock)
    return tmp_path


def test_a_finished_sweep_leaves_nothing_and_a_running_one_blocks(folder):
    sweep(folder)
    assert not (folder / locks.NAME).exists()
    with locks.held(folder), pytest.raises(BlockingIOError, match=f"process {os.getpid()} on"):
        sweep(folder)
    sweep(folder)


def test_a_kill_on_another_machine_names_the_file_and_its_holder(folder):
    (folder / locks.NAME).write_text("process 1234 on another-node\n")
    with pytest.raises(BlockingIOError, match=r"1234 on another-node\. .* delete .*\.jaxrot-lock"):
        sweep(folder)
    (folder / locks.NAME).unlink()
    sweep(folder)


def test_a_kill_on_this_machine_blocks_nothing(folder):
    ended = int(python("-c", "import os; print(os.getpid())"))
    (folder / locks.NAME).write_text(f"process {ended} on {socket.gethostname()}\n")
    sweep(folder)
    assert not (folder / locks.NAME).exists()
