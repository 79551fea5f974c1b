"""An environment as results record it: described, labelled, compared and made again."""

from collections.abc import Mapping

from jaxrot.env import PARTS, Env
from jaxrot.provenance import labels
from jaxrot.provenance.comparisons import up_to_date
from jaxrot.provenance.descriptions import Description, describe, digest, rebuild
from jaxrot.results.grid import UNLABELLED


def describe_parts(env: Env) -> Description:
    """Its rho is left out, as that belongs to the grid."""
    return {name: describe(getattr(env, name)) for name in PARTS}


def rebuild_env(described: Description) -> Env | None:
    """The environment that `describe_parts` gave this for, if each part can be made again."""
    parts = {name: rebuild(described[name]) for name in PARTS}
    return None if None in parts.values() else Env(**parts)


def _other_parts(described: Description, usual: Description) -> dict[str, Description]:
    """Those of the first that the second does not have, by name."""
    parts = {name: up_to_date(described[name]) for name in PARTS}
    return {name: x for name, x in parts.items() if digest(x) != digest(up_to_date(usual[name]))}


def has_same_parts(first: Description, second: Description) -> bool:
    """Whether these describe one environment."""
    return not _other_parts(first, second)


def default_label(described: Description, **as_written: str) -> str:
    """The parts in which it differs from `Env()`, such as `harmonic, beta_regular(beta=2)`."""
    parts = _other_parts(described, describe_parts(Env()))
    shown = {name: labels.of_description(part) for name, part in parts.items()} | as_written
    return ", ".join(shown.values()) or "default"


def label_among(others: Mapping[str, Description], unlabelled: Description) -> str:
    """An environment needs a label once it meets others: that of its equal, or else its default."""
    for label, other in others.items():
        if has_same_parts(other, unlabelled):
            return label
    return default_label(unlabelled)


def environment_in_words(label: str) -> str:
    """For a message."""
    return "environment" if label == UNLABELLED else f"environment {label!r}"
