"""Folds, and out-of-fold predictions of m and p."""
