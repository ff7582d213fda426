"""What a template puts on its page. As a plain script, it prints the same things."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from html import escape
from typing import Any

from ..errors import CrossdesignError


@dataclass(frozen=True, repr=False)
class Block:
    """One thing to show, as text and as HTML."""

    text: str
    html: str

    def __repr__(self) -> str:
        return self.text

    def _repr_html_(self) -> str:
        return self.html


def show(*items: Any) -> None:
    """Put results, tables, figures or paragraphs on the page, from anywhere in a cell.

    Parameters
    ----------
    *items
        A string becomes a paragraph. It is shown as it is, and never read as Markdown or HTML, so it may hold
        labels from the data. Axes show their figure.

    Examples
    --------
    >>> cd.reports.show("Treatment <H> has 125 visits.")
    Treatment <H> has 125 visits.
    """
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    for item in items:
        if isinstance(item, str):
            item = Block(item, f"<p>{escape(item)}</p>")
        if shell is None:
            print(item)
        else:
            is_axes = type(item).__module__.startswith("matplotlib.axes")
            sys.modules["IPython.display"].display(item.figure if is_axes else item)


def heading(text: str) -> None:
    """Start a section from code, as when it is wanted only for some data.

    Examples
    --------
    >>> cd.reports.heading("Zeros")
    Zeros
    """
    show(Block(text, f"<h2>{escape(text)}</h2>"))


@contextmanager
def attempt(what: str) -> Iterator[None]:
    """Run a block, and if crossdesign refuses it, say why on the page and go on. Other errors still fail the cell.

    Parameters
    ----------
    what : str
        What the block would have given, to follow "There is no".

    Examples
    --------
    >>> with cd.reports.attempt("design"):
    ...     cd.CrossoverDesign.generate({"MWF": 1}, weeks=0)
    There is no design. weeks must be a whole number, 1 or more, not 0.
    """
    try:
        yield
    except CrossdesignError as error:
        lead = f"There is no {what}."
        show(Block(f"{lead} {error}", f'<p class="aside"><strong>{escape(lead)}</strong> {escape(str(error))}</p>'))
