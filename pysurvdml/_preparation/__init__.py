"""The two samples, checked and encoded."""
