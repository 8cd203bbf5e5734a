"""Evaluates the manual's LaTeX with mpmath, so that a test checks the formula that a reader sees.

It reads as a mathematician does: a/bc is a/(bc), a sum covers the product that follows it, and
f(x) is a call if f is a function and otherwise a product. What it cannot read is an error.
"""

import operator
import re
import unicodedata
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import mpmath as mp

TOKEN = re.compile(r"\\(?:mathrm|operatorname)\{\w+\}|\\[a-zA-Z]+|\\.|\d+|\S")
LAYOUT = {r"\,", r"\!", r"\left", r"\right"}
SERIES_TERMS = 60  # of an infinite sum; too few fail the comparison
NAMED = {
    "e": mp.e,
    "π": mp.pi,
    "Φ": mp.ncdf,
    "φ": mp.npdf,
    "Γ": lambda a, x=0: mp.gammainc(a, x),
    "γ": lambda a, x: x**a / a * mp.hyp1f1(a, a + 1, -x),
    r"\i": mp.j,
    r"\infty": mp.inf,
    r"\M": mp.hyp1f1,
    r"\Re": mp.re,
    r"\sgn": mp.sign,
    r"\arccos": mp.acos,
    r"\min": min,
    r"\max": max,
    **{
        rf"\{f}": getattr(mp, f) for f in ("exp", "log", "sin", "cos", "sinh", "erf", "erfc", "det")
    },
}
WITH_ORDER = {r"\I": mp.besseli, r"\K": mp.besselk, r"\B": mp.bernpoly}
BRACKETS = {
    "(": (")", lambda v: v),
    "[": ("]", lambda v: v),
    "{": ("}", lambda v: v),
    r"\{": (r"\}", mp.frac),
    r"\lvert": (r"\rvert", abs),
    r"\lVert": (r"\rVert", lambda v: mp.norm(v) if isinstance(v, mp.matrix) else abs(v)),
    r"\lfloor": (r"\rfloor", mp.floor),
}
ENDS_A_PRODUCT = {None, "+", "-", "/", ",", "=", r"\d", *(end for end, _ in BRACKETS.values())}


class Equation(NamedTuple):
    """name_index(arguments) = value(scope)."""

    name: str
    index: str | None
    arguments: tuple[str, ...]
    value: Callable
    text: str


class Scope:
    """Numbers and functions by name, then equations, of which the latest holds."""

    def __init__(self, given, equations=(), used=None, local=None):
        self.given, self.equations, self.local = given, equations, local or {}
        self.used = set() if used is None else used

    def bind(self, **local):
        return Scope(self.given, self.equations, self.used, self.local | local)

    def evaluate(self, equation, local=None):
        self.used.add(equation)

        def at(*values):
            bound = dict(zip(equation.arguments, values, strict=True)) | (local or {})
            return equation.value(Scope(self.given, self.equations, self.used, bound))

        return at if equation.arguments else at()

    def look_up(self, name, index=None):
        if name in WITH_ORDER:
            return lambda x: WITH_ORDER[name](index, x)
        if name in (known := self.given | self.local):
            return known[name] if index is None else known[name][int(index) - 1]
        found = [e for e in reversed(self.equations) if e.name == name]
        if not found:
            return NAMED[name]
        for equation in found if index is not None else ():
            if equation.index == str(int(index)):
                return self.evaluate(equation)
        if index is not None and found[0].index:
            return self.evaluate(found[0], {found[0].index: index})
        value = self.evaluate(found[0])
        return value if index is None else value[int(index)]  # a list starts at index 0


def spelled(token):
    """Greek as Python spells it, and an upright name as a command."""
    if upright := re.fullmatch(r"\\\w+\{(\w+)\}", token):
        return "\\" + upright[1]
    word = token.removeprefix("\\").removeprefix("var").replace("ambda", "amda")
    try:
        case = "CAPITAL" if word[:1].isupper() else "SMALL"
        return unicodedata.lookup(f"GREEK {case} LETTER {word}")
    except KeyError:
        return {r"\ell": "l", r"\dfrac": r"\frac", r"\tfrac": r"\frac"}.get(token, token)


def times(a, b):
    product = a * b
    is_number = isinstance(product, mp.matrix) and product.rows == product.cols == 1
    return product[0] if is_number else product


def power(base, exponent):
    return base ** int(exponent) if isinstance(base, mp.matrix) else base**exponent


def apply(function, *parts):
    return lambda scope: function(*(part(scope) for part in parts))


class Parser:
    """Recursive descent. Each method returns a function of a `Scope`."""

    def __init__(self, text):
        self.text = text
        self.tokens = [spelled(token) for token in TOKEN.findall(text) if token not in LAYOUT]

    def peek(self, count=0):
        return self.tokens[count] if count < len(self.tokens) else None

    def take(self, expected=None):
        if not self.tokens or expected not in (None, self.peek()):
            raise SyntaxError(f"expected {expected or 'more'} before {self.tokens} in {self.text}")
        return self.tokens.pop(0)

    def accept(self, *tokens):
        if found := self.tokens[: len(tokens)] == list(tokens):
            del self.tokens[: len(tokens)]
        return found

    def expression(self):
        total = apply(operator.neg, self.term()) if self.accept("-") else self.term()
        while self.peek() in ("+", "-"):
            total = apply(operator.add if self.take() == "+" else operator.sub, total, self.term())
        return total

    def term(self):
        product = self.product()
        return apply(operator.truediv, product, self.product()) if self.accept("/") else product

    def product(self):
        factors = [self.factor()]
        while self.peek() not in ENDS_A_PRODUCT:
            factors.append(self.factor())
        return apply(lambda *values: reduce(times, values), *factors)

    def listed(self, end):
        items = [self.expression()]
        while self.accept(","):
            items.append(self.expression())
        self.take(end)
        return items

    def factor(self):
        if self.peek() in (r"\sum", r"\prod"):
            return self.series(mp.fsum if self.take() == r"\sum" else mp.fprod)
        if self.accept(r"\int", "_"):
            low, _, high, body = self.atom(), self.take("^"), self.atom(), self.term()
            _, name = self.take(r"\d"), self.take()
            return lambda s: mp.quad(lambda t: body(s.bind(**{name: t})), [low(s), high(s)])
        if self.accept(r"\partial", "_"):
            name, body = self.take(), self.factor()
            return lambda s: mp.diff(lambda t: body(s.bind(**{name: t})), s.look_up(name))
        if not self.is_name():
            base, finish = self.atom(), self.suffixes()
            return lambda s: finish(s, base(s))
        name = self.name()
        index = self.atom() if self.accept("_") else lambda s: None
        raised = self.suffixes()
        if not self.accept("("):
            return lambda s: raised(s, s.look_up(name, index(s)))
        arguments, finish = self.listed(")"), self.suffixes()

        def call_or_multiply(s):
            head, values = s.look_up(name, index(s)), [argument(s) for argument in arguments]
            if callable(head) and not isinstance(head, type(mp.pi)):
                return finish(s, raised(s, head(*values)))
            (value,) = values
            return times(raised(s, head), finish(s, value))

        return call_or_multiply

    def series(self, combine):
        self.take("_"), self.take("{")
        name, _, first, _ = self.take(), self.take("="), self.expression(), self.take("}")
        _, last, body = self.take("^"), self.atom(), self.term()

        def value(s):
            end = SERIES_TERMS if last(s) == mp.inf else int(last(s))
            return combine(body(s.bind(**{name: mp.mpf(j)})) for j in range(int(first(s)), end + 1))

        return value

    def suffixes(self):
        steps = []
        while True:
            if self.accept("_", "+"):
                steps.append(lambda s, v: max(v, 0))
            elif self.accept("!"):
                steps.append(lambda s, v: mp.factorial(v))
            elif self.accept("^", r"\top"):
                steps.append(lambda s, v: v.T if isinstance(v, mp.matrix) else v)
            elif self.accept("^"):
                exponent = self.atom()
                steps.append(lambda s, v, exponent=exponent: power(v, exponent(s)))
            else:
                return lambda s, v: reduce(lambda v, step: step(s, v), steps, v)

    def is_name(self):
        token = self.peek() or ""
        return token.lstrip("\\").isalpha() and token not in (
            *BRACKETS,
            r"\frac",
            r"\sqrt",
            r"\binom",
        )

    def name(self):
        """In K_P and K_{PQ} the subscript is part of the name."""
        name = self.take()
        for measures in ("P", "Q", "{PP}", "{PQ}", "{QQ}") if name == "K" else ():
            if self.accept("_", *measures):
                return "K_" + measures.strip("{}")
        return name

    def atom(self):
        if self.is_name():
            name = self.take()
            return lambda s: s.look_up(name)
        token = self.take()
        if token.isdigit():
            return lambda s: mp.mpf(token)
        if token in BRACKETS:
            end, function = BRACKETS[token]
            items = self.listed(end)
            return apply(function if len(items) == 1 else lambda *values: values, *items)
        if token == r"\sqrt":
            return apply(mp.sqrt, self.atom())
        function = {r"\frac": operator.truediv, r"\binom": mp.binomial}[token]
        return apply(function, self.atom(), self.atom())

    def whole(self, value):
        if self.tokens:
            raise SyntaxError(f"cannot read {self.tokens} in {self.text}")
        return value

    def head(self):
        name, index, arguments = self.name(), self.take() if self.accept("_") else None, []
        while self.accept("," if arguments else "("):
            arguments.append(self.take())
        if arguments:
            self.take(")")
        return name, index, tuple(arguments)


def sides(text):
    """The parts of a = b = c; the = of a sum's first index is no such break."""
    return re.split(r"\s=\s", text.strip().rstrip(",."))


def expression(text):
    parser = Parser(text)
    return parser.whole(parser.expression())


def equations(text):
    """What a = b = value defines: each of a and b."""
    *heads, value = sides(text)
    if not heads:
        raise SyntaxError(f"no equation in {text}")
    return [Equation(*p.whole(p.head()), expression(value), text) for p in map(Parser, heads)]
