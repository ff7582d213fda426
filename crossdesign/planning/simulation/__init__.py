"""Power by simulation: draw trials, analyse each, and sum up."""
