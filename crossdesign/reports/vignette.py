"""A vignette's cells, and the parameters that it declares."""

import ast
import tokenize
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..arguments import listing, suggestion
from ..errors import DataError, DesignError

PARAMETERS = "parameters"


@dataclass(frozen=True)
class Cell:
    """Prose or code, and the line of the file at which it starts."""

    is_code: bool
    source: str
    tags: tuple[str, ...]
    line: int


@dataclass(frozen=True)
class Vignette:
    """A Python file in jupytext's percent format."""

    path: Path
    cells: tuple[Cell, ...]

    def check_parameters(self, names: Iterable[Any]) -> None:
        """Refuse a parameter that the vignette would ignore."""
        declared = self.parameters()
        for name in names:
            if name not in declared:
                known = f"Its parameters are {listing(declared, most=20)}." if declared else ""
                raise DesignError(
                    f"{self.path.name} has no parameter {name!r}.{suggestion(str(name), declared)} "
                    + (known or 'Give each a default in a cell that starts with: # %% tags=["parameters"]')
                )

    def parameters(self) -> list[str]:
        """The names assigned in the cell tagged ``parameters``."""
        names: list[str] = []
        for cell in self.cells:
            if cell.is_code and PARAMETERS in cell.tags:
                try:
                    nodes = ast.walk(ast.parse(cell.source))
                except SyntaxError as error:
                    raise DataError(f"{self.describe(cell)} is not valid Python: {error.msg}.") from None
                names += [node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)]
        return names

    def describe(self, cell: Cell) -> str:
        """The start of a message about a cell."""
        return f"The cell at line {cell.line} of {self.path.name}"


def read_vignette(path: Path) -> Vignette:
    """The cells of a file."""
    import jupytext

    if path.suffix.lower() != ".py":
        raise DataError(f"{path} is not a vignette, which is a .py file with cells that start with '# %%'.")
    try:
        text = _source(path)
        notebook = jupytext.reads(text, fmt="py:percent")
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the name and the folder.") from error
    except (ValueError, SyntaxError) as error:
        raise DataError(f"Cannot read {path} as a vignette: {error}. Save it as UTF-8 text.") from error
    cells, position = [], 0
    for cell in notebook.cells:
        if cell.cell_type != "raw" and cell.source.strip():
            position = max(position, text.find(cell.source.strip().splitlines()[0], position))
            line = text.count("\n", 0, position) + 1
            cells.append(Cell(cell.cell_type == "code", cell.source, tuple(cell.metadata.get("tags", ())), line))
            position = max(position, text.find("\n# %%", position))
    return Vignette(path, tuple(cells))


def _source(path: Path) -> str:
    with tokenize.open(path) as file:
        return file.read()
