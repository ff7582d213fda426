"""The search for an allocation: simulated annealing on low-rank updates of the information."""
