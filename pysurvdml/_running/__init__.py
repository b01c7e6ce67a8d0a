"""Running independent jobs, and keeping the finished ones."""
