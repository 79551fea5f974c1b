"""The machinery under the policies: tests, the EXP3 master, tournaments and a solver."""
