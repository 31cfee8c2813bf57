"""The data in a MATLAB case file. Nothing is run: arithmetic is worked out, the rest refused."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, repeat
from pathlib import Path
from typing import Any

import numpy as np

from cvxgsp.errors import InputError
from cvxgsp.files.matlab_arithmetic import (
    CONSTANTS,
    INDEX_FUNCTIONS,
    PURE_NAMES,
    UnclearError,
    assign,
    value_of,
)
from cvxgsp.files.text import decode

NEEDED = ("baseMVA", "bus", "gen", "branch")
_TEXT = r"""(?<![\w\])}.'])'(?:[^'\n]|'')*'|"(?:[^"\n\\]|\\[^"\n]|"")*\""""
_COMMENT = re.compile(rf"({_TEXT})|[%#][^\n]*|(\.\.\.)[^\n]*\n")
_BLOCK_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_TOKEN = re.compile(rf"""\[[^\[\]'"]*\]|{_TEXT}|[\[\](){{}};,\n]""")
_CONTINUED = "\v"  # stands for a line break after "...", so that lines can still be counted
_ASSIGNMENT = re.compile(r"([A-Za-z]\w*(?:\.\w+)*)\s*([({][^=]*)?=(?!=)(.*)", re.DOTALL)
_INDEX_CALL = re.compile(r"\[([\w\s,~]*)\]\s*=\s*(\w+)(?:\(\))?")
_OUTPUT = re.compile(
    r"(?:disp|fprintf|warning)\s*(\(.*\))|clc|(?:format|warning)( +\w+)*", re.DOTALL
)
_NAME = re.compile(r"(?<![\w.])[A-Za-z]\w*")
_OPENERS = {"function", "if", "for", "while", "switch", "try"}
_CLOSERS = {"end", "endfunction", "endif", "endfor", "endwhile", "endswitch", "end_try_catch"}
_FAILURES = (UnclearError, ValueError, IndexError, SyntaxError, ArithmeticError)
_KEYWORDS = _OPENERS | _CLOSERS | {"else", "elseif", "parfor", "spmd", "do", "unwind_protect"}


def read_script(path: Path) -> dict[str, Any]:
    """The file's baseMVA and matrices, and its bus names if it has them."""
    script = _Script()
    for line, statement in _statements(path, _without_comments(decode(path))):
        try:
            with np.errstate(divide="ignore", over="ignore", invalid="raise"):
                script.read(statement)
        except (*_FAILURES, RecursionError) as error:
            shown = " ".join(statement[:200].split())[:70]
            raise InputError(
                f"{path}, line {line}: the MATLAB statement `{shown}` may change the case, and is "
                f"not run ({error}); load the case in MATPOWER and write it out with savecase"
            ) from None
    if unclosed := [block.word for block in script.blocks if block.word != "function"]:
        raise InputError(f"{path}: an `{unclosed[-1]}` has no `end`; is the file complete?")
    prefix = script.prefix()
    if missing := [name for name in NEEDED if script.values.get(prefix + name) is None]:
        raise InputError(f"{path} sets no {prefix or 'mpc.'}{missing[0]}; is it a MATPOWER case?")
    case = {name: script.values[prefix + name] for name in NEEDED}
    return case | {"bus_name": script.names.get(prefix + "bus_name", [])}


@dataclass
class _Block:
    word: str
    runs: bool = False
    may_run: bool = False  # whether a later branch of this `if` can still be taken


class _Script:
    """The variables so far, by names such as "mpc.bus". A value that is not known is None.

    Such a value does no harm unless the case comes to use it.
    """

    def __init__(self) -> None:
        self.values: dict[str, Any] = {}
        self.names: dict[str, list[str]] = {}
        self.blocks: list[_Block] = []
        self._results: list[str] = []
        self._started = self._returned = False

    def prefix(self) -> str:
        """The name of the case's struct and a dot, or nothing if its matrices stand alone."""
        if self._results:
            return "" if self._results[0] == "baseMVA" else f"{self._results[0]}."
        structs = [key.removesuffix("branch") for key in self.values if key.endswith(".branch")]
        return "mpc." if "mpc." in structs else next(iter(structs), "")

    def read(self, statement: str) -> None:
        word, *others = re.findall(r"^\w*|(?<![\w.])[a-z_]+\b", _outline(statement))
        if self._results and not self.blocks and word != "function":
            raise UnclearError("it comes after the end of the function")
        if word == "else" and (rest := statement[4:].strip()):
            self.read(word)
            self.read(rest)
        elif _KEYWORDS.intersection(others) or (word in _CLOSERS and statement != word):
            raise UnclearError("it needs a comma or a new line beside its keyword")
        elif word in _KEYWORDS:
            self._steer(word, statement.removeprefix(word))
        elif self._runs():
            self._act(statement)
        self._started = True

    def _runs(self) -> bool:
        return not self._returned and all(block.runs for block in self.blocks)

    def _steer(self, word: str, rest: str) -> None:
        if word == "function":
            self._define(rest)
        elif word == "if" or (word in _OPENERS and not self._runs()):
            self.blocks.append(_Block(word, may_run=self._runs()))
        elif word in _CLOSERS and self.blocks:
            self.blocks.pop()
        elif not (word in ("else", "elseif") and self.blocks and self.blocks[-1].word == "if"):
            raise UnclearError("only `if` blocks are followed")
        if word in ("if", "elseif", "else"):
            block = self.blocks[-1]
            block.runs = block.may_run and (word == "else" or self._holds(rest))
            block.may_run &= not block.runs

    def _define(self, header: str) -> None:
        """The file's first statement may open its main function. Any other is passed over."""
        results, _, call = header.rpartition("=")
        if not self._started:
            self._results = _NAME.findall(results)
        elif {*_NAME.findall(call)[:1]} & {*PURE_NAMES, *INDEX_FUNCTIONS, "disp", "fprintf"}:
            raise UnclearError("it replaces a function of MATLAB or MATPOWER")
        self.blocks.append(_Block("function", runs=not self._started))

    def _holds(self, condition: str) -> bool:
        value = value_of(condition, self.values)
        if np.isnan(value).any():
            raise UnclearError("NaN is neither true nor false")
        return bool(value.size and value.all())

    def _act(self, statement: str) -> None:
        if statement == "return":
            self._returned = True
        elif statement == "define_constants":
            self.values |= CONSTANTS
        elif (found := _INDEX_CALL.fullmatch(statement)) and found[2] in INDEX_FUNCTIONS:
            columns = chain(INDEX_FUNCTIONS[found[2]].values(), repeat(None))
            self.values |= dict(zip(re.findall(r"\w+|~", found[1]), columns, strict=False))
        elif found := _ASSIGNMENT.fullmatch(statement):
            self._assign(found[1], found[2] or "", found[3].strip())
        elif found := _OUTPUT.fullmatch(statement):
            self._require_pure(found[1] or "")
        else:
            raise UnclearError("it is no assignment")

    def _assign(self, key: str, place: str, text: str) -> None:
        if key.endswith(".bus_name"):
            if place or not re.fullmatch(r"\{[\s;,]*\}", re.sub(_TEXT, "", text)):
                raise UnclearError("it is not a plain list of names")
            cells = re.findall(_TEXT, text)
            self.names[key] = [cell[1:-1].replace(cell[0] * 2, cell[0]).strip() for cell in cells]
        parts = [name for name in self.values if name.startswith(f"{key}.")]
        if any(name.rpartition(".")[2] in NEEDED for name in parts):
            raise UnclearError("it replaces the whole case")
        try:
            value = assign(self.values.get(key), place, text, self.values)
        except _FAILURES:
            if key.rpartition(".")[2] in NEEDED:
                raise
            self._require_pure(f"{place},{text}")
            value = None
        self.values |= dict.fromkeys(parts) | {key: value}

    def _require_pure(self, code: str) -> None:
        """Code that is not worked out may be passed over only if it can change no variable."""
        plain = re.sub(_TEXT, "", code)
        known = PURE_NAMES | {key.partition(".")[0] for key in self.values}
        if unknown := [name for name in _NAME.findall(plain) if name not in known]:
            raise UnclearError(f"{unknown[0]} is unknown")
        # Octave can assign within an expression. A quote after a value and a space is a transpose,
        # and what was taken for text may then be further statements.
        assigns = re.search(r"(?<![=<>~!])=(?!=)|\+\+|--|[@\"]", plain)
        if assigns or re.search(r"[\w$]\s+[\w']", _outline(code)):
            raise UnclearError("it is not plain arithmetic")


def _outline(code: str) -> str:
    """The code with ' in place of each text, and $ in place of each outermost bracket."""
    code, found = re.sub(_TEXT, "'", code), 1
    while found:
        code, found = re.subn(r"[\[({][^\[\](){}]*[\])}]", "$", code)
    return code


def _without_comments(text: str) -> str:
    kept, depth, position = [], 0, 0
    for mark in _BLOCK_MARK.finditer(text):
        part, position = text[position : mark.end()], mark.end()
        kept.append("\n" * part.count("\n") if depth else part)
        depth = depth + 1 if mark[1] == "{" else max(depth - 1, 0)
    kept.append("" if depth else text[position:])
    return _COMMENT.sub(lambda found: found[1] or _CONTINUED * bool(found[2]), "".join(kept))


def _statements(path: Path, code: str) -> Iterator[tuple[int, str]]:
    depth, start, line = 0, 0, 1
    for token in _TOKEN.finditer(code + "\n"):
        depth += (token[0] in ("[", "(", "{")) - (token[0] in ("]", ")", "}"))
        if depth == 0 and token[0] in (";", ",", "\n"):
            part, start = code[start : token.end()], token.end()
            if statement := part.removesuffix(token[0]).replace(_CONTINUED, " ").strip():
                yield line, statement
            line += part.count("\n") + part.count(_CONTINUED)
    if depth:
        raise InputError(f"{path}, line {line}: a bracket is never closed; is the file complete?")
