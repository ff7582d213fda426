"""Data that come with the package."""

from .haemodialysis import haemodialysis_table2, simulated_haemodialysis

__all__ = ["haemodialysis_table2", "simulated_haemodialysis"]
