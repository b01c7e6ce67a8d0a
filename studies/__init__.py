"""Studies of the estimators, which are too long for the tests."""
