"""A progress bar that appears only on long work, and only where someone is watching."""

import sys
from typing import Any


def progress_bar(total: int, description: str, progress: bool | None = None) -> Any:
    """A tqdm bar. With `progress` None it shows after two seconds, in a terminal or a notebook."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched if progress is None else progress
    return tqdm(total=total, desc=description, disable=not shown, delay=0 if progress else 2, leave=False)
