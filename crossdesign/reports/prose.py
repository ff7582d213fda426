"""Markdown, mathematics and code as HTML that needs no script, font or other file."""

import base64
import mimetypes
import re
from functools import cache
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from ..errors import DataError


def markdown_html(text: str, folder: Path) -> str:
    """A Markdown cell. Images are read from `folder`, and a link to a vignette leads to its page."""
    parser = _parser()
    tokens = parser.parse(text)
    for token in (child for block in tokens for child in block.children or ()):
        if token.type == "image":
            token.attrs["src"] = _embedded(str(token.attrs["src"]), folder)
        elif token.type == "link_open":
            token.attrs["href"] = re.sub(r"^([\w-]+)\.py(?=#|$)", r"\1.html", str(token.attrs["href"]))
    return parser.renderer.render(tokens, parser.options, {})


def math_html(latex: str, *, display: bool) -> str:
    """LaTeX as MathML, which browsers set themselves."""
    from latex2mathml.converter import convert

    try:
        return convert(latex.strip(), display="block" if display else "inline")
    except Exception as error:  # The library's errors have no common parent.
        raise DataError(f"Cannot set the mathematics {latex.strip()!r}. Check its braces and commands.") from error


def code_html(source: str, language: str = "python") -> str:
    """Highlighted code."""
    from pygments import highlight
    from pygments.formatters import HtmlFormatter
    from pygments.lexers import get_lexer_by_name
    from pygments.util import ClassNotFound

    try:
        inner = highlight(source, get_lexer_by_name(language), HtmlFormatter(nowrap=True))
    except ClassNotFound:
        inner = escape(source)
    return f'<pre class="code"><code>{inner.rstrip()}</code></pre>'


@cache
def _parser() -> Any:
    from markdown_it import MarkdownIt
    from mdit_py_plugins.dollarmath import dollarmath_plugin

    parser = MarkdownIt("commonmark", {"html": False, "highlight": lambda code, name, _: code_html(code, name)})
    return parser.enable("table").use(
        dollarmath_plugin,
        allow_space=False,
        allow_labels=False,
        double_inline=True,
        renderer=lambda latex, options: math_html(latex, display=options["display_mode"]),
    )


def _embedded(source: str, folder: Path) -> str:
    if source.startswith("data:"):
        return source
    path = folder / unquote(source)
    if not path.is_file():
        raise DataError(f"The image {source!r} is not a file beside the vignette. A page holds its own images.")
    return f"data:{mimetypes.guess_type(path)[0]};base64,{base64.b64encode(path.read_bytes()).decode()}"
