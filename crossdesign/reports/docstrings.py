"""A numpydoc docstring as HTML."""

import re
import textwrap
from collections.abc import Mapping
from html import escape

from .prose import code_html, math_html

_DEFINITIONS = ("Parameters", "Returns", "Yields", "Raises", "Warns", "Attributes", "Other Parameters", "See Also")
_INLINE = re.compile(r"``(?P<literal>.+?)``|:math:`(?P<math>[^`]+)`|(?::\w+:)?`~?(?P<name>[^`]+)`", re.DOTALL)


def docstring_html(docstring: str, anchors: Mapping[str, str]) -> str:
    """The description and its sections. A name in backticks links to its entry in `anchors`."""
    description, *sections = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring, flags=re.MULTILINE)
    parts = [_paragraphs(description, anchors)]
    for title, text in zip(sections[::2], sections[1::2], strict=True):
        parts += [f"<h4>{title}</h4>", (_definitions if title in _DEFINITIONS else _paragraphs)(text, anchors)]
    return "\n".join(parts)


def _definitions(text: str, anchors: Mapping[str, str]) -> str:
    entries = []
    for entry in re.split(r"\n(?=\S)", text.strip()):
        term, _, meaning = entry.partition("\n")
        name, _, kind = term.partition(" : ")
        entries.append(
            f"<dt><code>{escape(name)}</code> <span>{_inline(kind, anchors)}</span></dt>"
            f"<dd>{_paragraphs(textwrap.dedent(meaning), anchors)}</dd>"
        )
    return f"<dl>{''.join(entries)}</dl>"


def _paragraphs(text: str, anchors: Mapping[str, str]) -> str:
    # A directive's content may follow a blank line, which does not end it.
    text = re.sub(r"^(\.\. math::)\n\n", r"\1\n", text, flags=re.MULTILINE)
    return "\n".join(_block(block, anchors) for block in re.split(r"\n\s*\n", text.strip("\n")) if block.strip())


def _block(block: str, anchors: Mapping[str, str]) -> str:
    if block.startswith(">>>"):
        return code_html(block, "pycon")
    if block.startswith(".. math::"):
        return math_html(block.removeprefix(".. math::"), display=True)
    if block.startswith(("- ", "* ")):
        items = re.split(r"^[-*] ", block, flags=re.MULTILINE)[1:]
        return f"<ul>{''.join(f'<li>{_inline(item, anchors)}</li>' for item in items)}</ul>"
    if block.startswith((" ", "==")):
        return f'<pre class="printed">{escape(textwrap.dedent(block))}</pre>'
    return f"<p>{_inline(re.sub('::$', ':', block), anchors)}</p>"


def _inline(text: str, anchors: Mapping[str, str]) -> str:
    parts, position = [], 0
    for found in _INLINE.finditer(text):
        if found["math"]:
            html = math_html(found["math"], display=False)
        else:
            html = f"<code>{escape(found['literal'] or found['name'])}</code>"
        if found["name"] in anchors:
            html = f'<a href="#{anchors[found["name"]]}">{html}</a>'
        parts += [escape(text[position : found.start()]), html]
        position = found.end()
    return "".join([*parts, escape(text[position:])])
