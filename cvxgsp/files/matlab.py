"""The data in a MATLAB case file. Nothing is run: arithmetic is worked out, the rest refused."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cvxgsp.errors import InputError
from cvxgsp.files.matlab_arithmetic import (
    CONSTANTS,
    INDEX_FUNCTIONS,
    UnclearError,
    assign,
    value_of,
)
from cvxgsp.files.text import decode

NEEDED = ("baseMVA", "bus", "gen", "branch")
_TEXT = r"""(?<![\w\])}.'])'(?:[^'\n]|'')*'|"[^"\n]*\""""
_COMMENT = re.compile(rf"({_TEXT})|[%#][^\n]*|(\.\.\.)[^\n]*\n")
_BLOCK_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_TOKEN = re.compile(rf"""\[[^\[\]'"]*\]|{_TEXT}|[\[\](){{}};,\n]""")
_CONTINUED = "\v"  # stands for a line break after "...", so that lines can still be counted
_ASSIGNMENT = re.compile(r"(\w+)(?:\.(\w+))?([^=]*?)\s*=(?!=)(.*)", re.DOTALL)
_HARMLESS = re.compile(r"(disp|fprintf|warning|format|clc|end|endif|endfunction)\b[^=]*|.{0}")
_REACHES_OUT = re.compile(r"\b(eval|evalc|evalin|assignin|feval|load|run)\b")
_OPENS = re.compile(r"(if|for|while|switch|try)\b")


def read_script(path: Path) -> dict[str, Any]:
    """The file's baseMVA and matrices, and its bus names if it has them."""
    script = _Script()
    for line, statement in _statements(path, _without_comments(decode(path))):
        try:
            if not script.read(statement):
                break
        except (UnclearError, ValueError, IndexError, SyntaxError, RecursionError) as error:
            shown = " ".join(statement[:200].split())[:70]
            raise InputError(
                f"{path}, line {line}: the MATLAB statement `{shown}` may change the case, and is "
                f"not run ({error}); load the case in MATPOWER and write it out with savecase"
            ) from None
    prefix = "mpc." if any(f"mpc.{name}" in script.values for name in NEEDED) else ""
    if missing := [name for name in NEEDED if prefix + name not in script.values]:
        raise InputError(f"{path} sets no mpc.{missing[0]}; is it a MATPOWER case?")
    return {name: script.values[prefix + name] for name in NEEDED} | {"bus_name": script.names}


class _Script:
    """The values so far. The case's struct is called mpc here, whatever the file calls it."""

    def __init__(self) -> None:
        self.values: dict[str, Any] = {}
        self.names: list[str] = []
        self._struct: str | None = None
        self._started = False
        self._branches: list[bool | None] = []  # taken, not yet taken, or None for never

    def read(self, statement: str) -> bool:
        """Take in one statement. False once the case is complete."""
        word = re.split(r"\W", statement, maxsplit=1)[0]
        if word == "function":
            if self._started:
                return False
            named = re.match(r"function\s+\[?\s*(\w+)\s*\]?\s*=", statement)
            self._struct = named[1] if named else None
        elif not self._steers(word, statement) and all(self._branches):
            if word == "return":
                return False
            self._act(statement)
        self._started = True
        return True

    def _steers(self, word: str, statement: str) -> bool:
        branches = self._branches
        if not all(branches) and _OPENS.match(statement):
            branches.append(None)
        elif word == "if":
            branches.append(bool(value_of(statement[2:], self.values).all()))
        elif word == "elseif" and branches:
            is_open = branches[-1] is False
            branches[-1] = bool(value_of(statement[6:], self.values).all()) if is_open else None
        elif statement == "else" and branches:
            branches[-1] = True if branches[-1] is False else None
        elif word in ("end", "endif") and branches:
            branches.pop()
        else:
            return False
        return True

    def _act(self, statement: str) -> None:
        if statement == "define_constants":
            self.values |= CONSTANTS
        elif listed := re.fullmatch(r"\[([\w\s,~]*)\]\s*=\s*(idx_\w+)(\(\))?", statement):
            names = re.findall(r"\w+|~", listed[1])
            self.values |= dict(
                zip(names, INDEX_FUNCTIONS.get(listed[2], {}).values(), strict=False)
            )
        elif _HARMLESS.fullmatch(re.sub(_TEXT, "", statement[:300])):
            pass
        elif (found := _ASSIGNMENT.fullmatch(statement)) and not _OPENS.match(statement):
            self._assign(*found.groups())
        else:
            raise UnclearError("it is no assignment")

    def _assign(self, name: str, field: str | None, place: str, text: str) -> None:
        if field in NEEDED and self._struct is None:
            self._struct = name
        if self._struct not in (None, "mpc"):
            text = re.sub(rf"\b{self._struct}\.", "mpc.", text)
            place = re.sub(rf"\b{self._struct}\.", "mpc.", place)
        ours = name == self._struct
        key = name if field is None else f"{'mpc' if ours else '_' + name}.{field}"
        if field == "bus_name" and not place:
            self.names = [cell[1:-1].replace("''", "'").strip() for cell in re.findall(_TEXT, text)]
        elif ours and field is None:
            if self.values.keys() & {f"mpc.{part}" for part in NEEDED} or "struct" not in text:
                raise UnclearError("it replaces the whole case")
        elif key.removeprefix("mpc.") in NEEDED:
            self.values[key] = assign(self.values.get(key), place, text, self.values)
        elif _REACHES_OUT.search(re.sub(_TEXT, "", text[:1000])):
            raise UnclearError("it runs other code")
        else:
            self._assign_aside(key, place, text)

    def _assign_aside(self, key: str, place: str, text: str) -> None:
        """A value that cannot be worked out does no harm, unless the case comes to use it."""
        try:
            with np.errstate(all="ignore"):
                self.values[key] = assign(self.values.get(key), place, text, self.values)
        except (UnclearError, ValueError, IndexError, SyntaxError):
            self.values.pop(key, None)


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
