"""Policies and environment parts as records of parameters, which are pytrees."""
