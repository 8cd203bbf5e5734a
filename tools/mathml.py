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
# A browser would space these signs as operators between two terms, and slant these letters.
TIGHT = r"<mo([^>]*>(?:&#x0007C;|&#x02016;|&#x0002F;|[a-z]+)</mo>)"
NEGATION = r"((?:&#x00028;|&#x0002C;|&#x0003D;)</mo>)<mo(>&#x02212;)"
GREEK_CAPITAL = r"<mi(>&#x003[9A][0-9A-F];)"


def element(latex: str, display: str) -> str:
    """Markdown reads the text inside inline HTML, so its own signs are escaped."""
    markup = convert(latex.strip(), display=display)
    markup = markup.replace("<mo>&#x02016;", '<mo stretchy="false">&#x02016;')
    markup = re.sub(TIGHT, r'<mo lspace="0.05em" rspace="0.05em"\1', markup)
    markup = re.sub(NEGATION, r'\1<mo form="prefix"\2', markup)
    markup = re.sub(GREEK_CAPITAL, r'<mi mathvariant="normal"\1', markup)
    return re.sub(r"[_*|\[\]\\]", lambda sign: f"&#{ord(sign[0])};", markup)


def typeset(markdown: str) -> str:
    """The equations of a block, which `\\qquad` parts, wrap like words to fit the page."""

    def replacement(piece: re.Match[str]) -> str:
        if piece["block"]:
            parts = (part.strip().rstrip(",") for part in piece["block"].split(r"\qquad"))
            equations = "".join(f"<div>{element(part, 'block')}</div>" for part in parts)
            return f'<div class="equations">{equations}</div>'
        if piece["inline"]:  # at the start of a line, a bare <math> would end the paragraph
            return f"<span>{element(piece['inline'], 'inline')}</span>"
        return piece[0]

    return PIECE.sub(replacement, markdown)
