"""Finds the radar commands in a Lua script of mmWave Studio, without running it.

The text is read once from top to bottom. Constants, tables of constants and arithmetic on them are followed. No
function is called and no loop is repeated. Whatever depends on one, or on a condition that only the radar could
settle, is unknown (None), unless every branch agrees on it.
"""

import operator
import re
from collections import ChainMap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

_TOKEN = re.compile(
    r"""(?P<comment>--\[(?P<a>=*)\[.*?(?:\](?P=a)\]|\Z)|--[^\n]*)|\[(?P<b>=*)\[.*?(?:\](?P=b)\]|\Z)"""
    r"""|"(?:\\.|[^"\\\n])*"?|'(?:\\.|[^'\\\n])*'?|0[xX][0-9a-fA-F]+|\.\.\.?|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"""
    r"""|\w+|[=~<>]=|//|\n|\S""",
    re.DOTALL | re.ASCII,
)
_RADAR = "ar1."
_BLOCK_ENDS = ("end", "else", "elseif", "until", "")
_COMPARISONS = {"==": "eq", "~=": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"}
# Lua's precedence, and the name in `operator`.
_OPERATORS = {
    "or": (1, ""),
    "and": (2, ""),
    **{sign: (3, name) for sign, name in _COMPARISONS.items()},
    "..": (4, ""),
    "+": (5, "add"),
    "-": (5, "sub"),
    "*": (6, "mul"),
    "/": (6, "truediv"),
    "//": (6, "floordiv"),
    "%": (6, "mod"),
    "^": (8, "pow"),
}
_UNARY = 7
# One profile or chirp does not replace another with a different number.
_NUMBERED = ("ProfileConfig", "ChirpConfig", "BpmConfig")


@dataclass(frozen=True)
class LuaCall:
    name: str
    arguments: tuple[Any, ...]
    line: int


def _tokens(text: str) -> Iterator[tuple[str, int]]:
    line = 1
    for found in _TOKEN.finditer(text):
        if found["comment"] is None and found[0] != "\n":
            yield found[0], line
        line += found[0].count("\n")


def _truth(value: Any) -> bool | None:
    return None if value is None else value is not False


def _combined(sign: str, left: Any, right: Any) -> Any:
    if sign in ("and", "or"):
        settles = sign == "or"
        if _truth(left) is None:
            return settles if right is settles else None
        return left if _truth(left) is settles else right
    if left is None or right is None or sign == "..":
        return None
    if sign not in ("==", "~=") and not (isinstance(left, float) and isinstance(right, float)):
        return None
    try:
        return getattr(operator, _OPERATORS[sign][1])(left, right)
    except ArithmeticError:
        return None


def _agreed(first: Any, second: Any) -> Any:
    if isinstance(first, LuaCall) and isinstance(second, LuaCall):
        return LuaCall(first.name, tuple(map(_agreed, first.arguments, second.arguments)), second.line)
    return first if first == second else None


class _LuaReader:
    def __init__(self, text: str, given: dict[str, Any]) -> None:
        self._tokens, self._at, self._given = list(_tokens(text)), 0, given
        # Variables by their dotted names, and calls by a tuple. Each open branch has a layer.
        self.known: ChainMap[Any, Any] = ChainMap()

    def _peek(self, ahead: int = 0) -> str:
        return self._tokens[self._at + ahead][0] if self._at + ahead < len(self._tokens) else ""

    def _next(self) -> str:
        self._at += 1
        return self._peek(-1)

    def _skip(self, *tokens: str) -> bool:
        found = self._peek() in tokens
        self._at += found
        return found

    def _set(self, name: Any, value: Any) -> None:
        if isinstance(value, dict):
            for key, item in value.items():
                self._set(f"{name}.{key}", item)
        else:
            self.known[name] = value

    def read(self) -> None:
        while self._peek():
            self._block()
            self._next()

    def _block(self) -> None:
        while (token := self._peek()) not in _BLOCK_ENDS:
            if self._skip("if"):
                self._choice()
            elif self._skip("for"):
                self._perhaps(lambda: self._body_after("do"))
            elif self._skip("do", "repeat"):
                self._perhaps(lambda: self._body_after(None))
            elif self._skip("local", "return", "while", "break"):
                continue
            elif token.isidentifier() and token not in ("function", "not"):
                self._statement()
            else:
                self._expression()

    def _body_after(self, opening: str | None) -> None:
        """A loop or a function. The names in its head are its counters or parameters."""
        while opening and (token := self._next()) not in (opening, ""):
            if token.isidentifier() and self._peek() in (",", "=", ")", "in"):
                self.known[token] = None
        self._block()
        self._next()

    def _branch(self, read: Callable[[], None]) -> dict[Any, Any]:
        self.known = self.known.new_child()
        read()
        changes, self.known = dict(self.known.maps[0]), self.known.parents
        return changes

    def _merge(self, branches: list[dict[Any, Any]]) -> None:
        """Exactly one of the branches is taken. One that leaves a thing undefined is no rival."""
        for key in dict.fromkeys(key for branch in branches for key in branch):
            value, *others = [
                branch[key] if key in branch else self.known[key]
                for branch in branches
                if key in branch or key in self.known
            ]
            for other in others:
                value = _agreed(value, other)
            self.known[key] = value

    def _perhaps(self, read: Callable[[], None]) -> None:
        self._merge([{}, self._branch(read)])

    def _choice(self) -> None:
        branches, settled, word = [], False, "if"
        while word in ("if", "elseif", "else"):
            tested: list[bool | None] = [True]
            if word != "else":
                changes = self._branch(lambda: tested.append(_truth(self._expression())))  # noqa: B023
                self.known.update({} if settled else changes)
                self._skip("then")
            changes = self._branch(self._block)
            if not settled and tested[-1] is not False:
                branches.append(changes)
            settled, word = settled or tested[-1] is True, self._next()
        self._merge(branches if settled else [{}, *branches])

    def _statement(self) -> None:
        names = [self._path()[0]]
        while self._skip(","):
            names.append(self._path()[0])
        if self._skip("="):
            values = self._list()
            for name, value in zip(names, values + [None] * len(names), strict=False):
                self._set(name, value)

    def _list(self) -> list[Any]:
        values = [self._expression()]
        while self._skip(","):
            values.append(self._expression())
        return values

    def _path(self) -> tuple[str, Any]:
        """A name with its fields, indices and calls, and its value."""
        name = self._next()
        while (token := self._peek()) in (".", ":", "[", "("):
            line = self._tokens[self._at][1]
            self._next()
            if token == "(":
                arguments = () if self._peek() == ")" else tuple(self._list())
                self._skip(")")
                if name.startswith(_RADAR):
                    call = LuaCall(name.removeprefix(_RADAR), arguments, line)
                    self.known[call.name, repr(arguments[:1]) if call.name in _NUMBERED else ""] = call
                name = "()"
            elif token == "[":
                name += f".{self._expression()}"[:100]
                self._skip("]")
            else:
                name = f"{name[-400:]}.{self._next()}"
        return name, self._given.get(name, self.known.get(name))

    def _table(self) -> dict[Any, Any]:
        table: dict[Any, Any] = {}
        place = 0.0
        while not self._skip("}", ""):
            if self._peek(1) == "=":
                key, _ = self._next(), self._next()
                table[key] = self._expression()
            elif not self._skip(",", ";"):
                place += 1
                table[place] = self._expression()
        return table

    def _operand(self) -> Any:
        if self._skip("function"):
            return self._perhaps(lambda: self._body_after(")"))
        if self._peek().isidentifier() and self._peek() not in ("not", "true", "false", "nil"):
            return self._path()[1]
        token = self._next()
        if token in ("-", "not", "#"):
            value = self._expression(_UNARY)
            return _combined("-", 0.0, value) if token == "-" else None if value is None else value is False
        if token == "(":
            value = self._expression()
            self._skip(")")
            return value
        if token == "{":
            return self._table()
        if token[:1] in ("'", '"'):
            return token[1:-1]
        try:
            return float.fromhex(token) if token[:2].lower() == "0x" else float(token)
        except (ValueError, OverflowError):
            return {"true": True, "false": False, "nil": False}.get(token)

    def _expression(self, above: int = 0) -> Any:
        value = self._operand()
        while (level := _OPERATORS.get(self._peek(), (0,))[0]) > above:
            sign = self._next()
            value = _combined(sign, value, self._expression(level - (sign == "^")))
        return value


def radar_calls(text: str, given: dict[str, Any]) -> list[LuaCall]:
    """The last call of each kind to `ar1`, in the script's order. `given` overrules the script's variables.

    Raises:
        RecursionError: The script is nested too deeply.
    """
    reader = _LuaReader(text, given)
    reader.read()
    return sorted((value for value in reader.known.values() if isinstance(value, LuaCall)), key=lambda call: call.line)
