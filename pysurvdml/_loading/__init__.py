"""From a user's files to the two samples, for Python and the command line alike."""
