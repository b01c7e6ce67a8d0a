"""The embedded R: the only code that imports rpy2."""
