"""One file for each kind of fit, with its result."""
