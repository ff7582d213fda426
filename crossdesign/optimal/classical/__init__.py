"""Classical crossover designs, computed for any number of treatments.

Each function takes `treatments`, a count or labels, and returns a list of sequences for
``CrossoverDesign.from_sequences``, ``SequenceShuffle`` or ``sample_size``. A sequence is text such as ``"ABB"``
when every label is one letter, and otherwise a tuple of labels.

Examples
--------
>>> design = cd.CrossoverDesign.from_sequences(cd.classical.williams(4), repeats=3).randomize(seed=1)
>>> len(design.patients)
12
"""

from .incomplete import balanced_incomplete_blocks
from .squares import balaam, extra_period, latin_square, orthogonal_latin_squares, switchback, two_treatment, williams

__all__ = [
    "balaam",
    "balanced_incomplete_blocks",
    "extra_period",
    "latin_square",
    "orthogonal_latin_squares",
    "switchback",
    "two_treatment",
    "williams",
]
