"""One writer for each directory.

The system's lock is best, since it goes when its process does. But some cluster file systems have
no `flock`. There, a process signs the lock file with its number and host.
"""

import contextlib
import os
import re
import socket
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path

import filelock

NAME = ".jaxrot-lock"


def held(folder: Path) -> AbstractContextManager[None]:
    """Hold the folder's lock, or raise BlockingIOError."""
    path = folder / NAME
    return _by_the_system(path) if _has_system_locks(path) else _by_signature(path)


def _has_system_locks(path: Path) -> bool:
    """Try to lock the file itself: Lustre and NFS lock a directory even where they lock no file."""
    if sys.platform == "win32":
        return True
    import fcntl

    with path.open("ab") as file:  # closing it frees the lock
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)  # then another process has locked it
    return True


@contextlib.contextmanager
def _by_the_system(path: Path) -> Iterator[None]:
    """Hold the system's lock, which it frees however the process ends."""
    lock = filelock.FileLock(path, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise BlockingIOError(f"another sweep is running in {path.parent}") from None
    try:
        yield
    finally:
        lock.release()


def _signature(process: int) -> str:
    return f"process {process} on {socket.gethostname()}"


def _has_ended(holder: str) -> bool:
    """Tell whether the lock's holder has ended. Only a process of this machine can be asked."""
    if (number := re.search(r"\d+", holder)) and holder == _signature(int(number[0])):
        try:
            os.kill(int(number[0]), 0)
        except OSError as error:
            return isinstance(error, ProcessLookupError)
    return False


@contextlib.contextmanager
def _by_signature(path: Path) -> Iterator[None]:
    """Hold the lock by being the first live process to have signed its file."""

    def holders() -> list[str]:
        file.seek(0)
        return [line for line in file.read().splitlines() if line and not _has_ended(line)]

    with path.open("a+", encoding="utf-8", errors="replace") as file:
        if not (others := holders()):
            file.write(f"{(mine := _signature(os.getpid()))}\n")
            file.flush()
            others = [first for first in holders()[:1] if first != mine]
    if others:
        raise BlockingIOError(
            f"another sweep is running in {path.parent}, or was killed: {others[0]}. "
            f"If that has ended, delete {path}"
        )
    try:
        yield
    finally:
        path.unlink(missing_ok=True)
