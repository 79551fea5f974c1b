"""Load the results that sweeps have saved."""

import os
from collections.abc import Iterable
from pathlib import Path

from jaxrot.inputs.checks import warn
from jaxrot.inputs.values import as_list
from jaxrot.results.joins import join_named
from jaxrot.results.results import Results, warn_of_faults
from jaxrot.results.storage.reading import MANIFEST, PathArgument, holds_results, read


def load(directory: PathArgument | Iterable[PathArgument], *, trust: bool = False) -> Results:
    """The results that a sweep saved in `directory`. If it is unfinished, a warning says so.

    Args:
        directory: one, or a list of them, whose results are then joined as by `join`.
        trust: True says that your code was the same in all, even where its stamps differ.

    Examples:
        >>> import jaxrot
        >>> policy = jaxrot.AlwaysFresh()
        >>> _ = jaxrot.sweep(policy, rho=0, horizon=100, seeds=2, out="job0")
        >>> _ = jaxrot.sweep(policy, rho=0, horizon=100, seeds=range(2, 4), out="job1")
        >>> jaxrot.load("job1").runs["seed"]
        array([2, 3])
        >>> jaxrot.load(["job0", "job1"]).runs["seed"]
        array([0, 1, 2, 3])
    """
    parts = {}
    for given in as_list("directory", directory):
        if not isinstance(given, str | os.PathLike):
            raise TypeError(
                f"directory must be a path or a list of paths, got a {type(given).__name__}: "
                "for results in memory, use jaxrot.join"
            )
        path = Path(given).expanduser()
        if not holds_results(path):
            has_some = any(path.glob(f"*/{MANIFEST}"))
            advice = f". To join those within it, list them, as in {path / '*'}" if has_some else ""
            raise FileNotFoundError(
                f"{path} is not a results directory: it has no {MANIFEST}{advice}"
            )
        saved = read(path)
        parts[str(path)] = Results(
            grid=saved.manifest.grid,
            cells=saved.ledger.gather(),
            gaps=saved.gaps,
            shows_env=saved.manifest.shows_env,
        )
    results = join_named(parts, trust)
    if results.missing and len(parts) > 1:
        unfinished = [name for name, part in parts.items() if part.missing]
        warn(f"These directories are unfinished: {', '.join(unfinished)}")
    warn_of_faults(results)
    return results
