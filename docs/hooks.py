"""For MkDocs: equations become MathML when the site is built, so that it fetches no script."""

import re
from html import unescape

from latex2mathml.converter import convert

_EQUATION = re.compile(
    r"^```math\n(?P<block>.*?)\n```$|^```.*?^```$|`[^`\n]*`|\$(?P<inline>[^$\n]+)\$",
    re.MULTILINE | re.DOTALL,
)


def on_page_markdown(markdown, **_):
    return _EQUATION.sub(_as_mathml, markdown)


def _as_mathml(found):
    """Code is matched only to be left alone."""
    if found["block"]:
        return f"<p>{convert(found['block'], display='block')}</p>"
    # Markdown would take a bare <math> at the start of a line for a block.
    return f"<span>{unescape(convert(found['inline']))}</span>" if found["inline"] else found[0]
