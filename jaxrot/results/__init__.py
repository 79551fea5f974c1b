"""The runs that a sweep has finished, with their statistics and tables."""

from jaxrot.results.results import Results

__all__ = ["Results"]
