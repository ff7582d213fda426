"""Generalized estimating equations, clustered on the patient: an array-level solver and the result built on it."""
