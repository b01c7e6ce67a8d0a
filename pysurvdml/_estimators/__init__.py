"""Scores, and their variance."""
