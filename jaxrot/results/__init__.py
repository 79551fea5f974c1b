"""The runs that a sweep has finished: their statistics and tables, and how they are stored."""
