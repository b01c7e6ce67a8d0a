"""Errors, remarks, seeds and small numerics."""
