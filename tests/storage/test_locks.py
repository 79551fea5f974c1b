"""Where the file system has no `flock`."""

import errno
import os

import pytest
from helpers import Pretending, Stay, contents, pretend

import jaxrot

fcntl = pytest.importorskip("fcntl")
pytestmark = pytest.mark.filterwarnings("ignore:flock not supported")


def sweep(out, **options):
    return pretend(Stay(), rho=0, horizon=5, out=out, **options)


def fail_with(code, monkeypatch):
    def flock(file, operation):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.mark.parametrize("has_flock", [True, False])
def test_a_running_sweep_blocks_and_a_finished_one_does_not(has_flock, tmp_path, monkeypatch):
    class Intruded(Pretending):
        def submit(self, function, tile):
            with pytest.raises(BlockingIOError, match=r"another sweep.*\.jaxrot-lock"):
                sweep(tmp_path)
            return super().submit(function, tile)

    if not has_flock:
        fail_with(errno.ENOSYS, monkeypatch)
    with Intruded() as executor:
        jaxrot.sweep(Stay(), rho=0, horizon=5, seeds=2, out=tmp_path, executor=executor)
    assert executor.tiles
    assert sweep(tmp_path).missing == 0


def test_a_file_that_cannot_be_locked_is_named(tmp_path, monkeypatch):
    sweep(tmp_path)
    tiles = contents(tmp_path / "tiles")
    fail_with(errno.ENOLCK, monkeypatch)
    with pytest.raises(OSError, match=r"\.jaxrot-lock: No locks"):
        sweep(tmp_path, seeds=20)
    assert contents(tmp_path / "tiles") == tiles
