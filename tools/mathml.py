"""Typesets the manual's LaTeX as MathML, which a browser shows with no script and no network."""

import re
from importlib import resources

from latex2mathml.converter import convert

# Code comes before inline maths, so that a dollar sign in it is left alone.
PIECE = re.compile(
    r"```math\n(?P<block>.*?)```|```.*?```|`[^`\n]*`|\$(?P<inline>[^$]+)\$", re.DOTALL
)
# Many systems have no font that can stretch a bracket or a root.
FONT = resources.files("ziamath") / "fonts" / "STIXTwoMath-Regular.ttf"


def element(latex: str, display: str) -> str:
    """Markdown reads the text inside inline HTML, so its own signs are escaped."""
    markup = convert(latex.strip(), display=display)
    return re.sub(r"[_*|\[\]\\]", lambda sign: f"&#{ord(sign[0])};", markup)


def typeset(markdown: str) -> str:
    """The equations of a block, which `\\qquad` parts, wrap like words to fit the page."""

    def replacement(piece: re.Match[str]) -> str:
        if piece["block"]:
            parts = (part.strip().rstrip(",") for part in piece["block"].split(r"\qquad"))
            equations = "".join(f"<div>{element(part, 'block')}</div>" for part in parts)
            return f'<div class="equations">{equations}</div>'
        return element(piece["inline"], "inline") if piece["inline"] else piece[0]

    return PIECE.sub(replacement, markdown)
