"""Small tools that know no policy: pytrees, checks, random streams, floats and batching."""
