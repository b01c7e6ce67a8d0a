"""The two samples side by side, and proposals that make their names and labels agree."""
