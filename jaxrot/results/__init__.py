"""What a sweep is asked for and what it has finished, with statistics and plots."""

from jaxrot.results.results import Results

__all__ = ["Results"]
