"""The reference, and its variance."""
