"""Policies and environment parts as records of parameters: pytrees, labels and descriptions."""
