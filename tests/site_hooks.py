"""What MkDocs does to each page, so that the pages also read well as plain Markdown."""

import html
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_markdown(markdown, **_):
    """Uncover the directives of mkdocstrings."""
    return re.sub(r"<!--\n(::: .*?)-->", r"\1", markdown, flags=re.DOTALL)


def on_page_content(content, **_):
    """Browsers typeset MathML by themselves, so the pages need no script and no network."""
    return _FORMULA.sub(
        lambda found: convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline"), content
    )
