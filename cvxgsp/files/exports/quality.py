"""Flags that say whether a reading is good, estimated or bad."""

from __future__ import annotations

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp.errors import listing, warn
from cvxgsp.files.exports.meaning import meaning_of, tokens
from cvxgsp.files.exports.stated import remedy
from cvxgsp.files.exports.vocabulary import DENIABLE, FLAG_WORDS, NEGATIONS, NO, YES
from cvxgsp.files.sheets import Sheet

GOOD, ESTIMATED, BAD = range(3)
_GRADES = {word: grade for grade, text in FLAG_WORDS.items() for word in text.split()}
_AS_NUMBER = {"good": GOOD, "unknown": GOOD, "estimated": ESTIMATED, "bad": BAD}


def are_flags(cells: list[str]) -> bool:
    """Whether these distinct cells are all words for a reading's quality, and not all good."""
    grades = {_grade(cell, frozenset()) if len(cell) > 1 else "unknown" for cell in cells}
    return (
        "unknown" not in grades and bool(grades - {"good"}) and not any(map(str.isdecimal, cells))
    )


def grades_of(sheet: Sheet, position: int) -> Array:
    """`GOOD`, `ESTIMATED` or `BAD` for each row. A warning tells of any flag that is not good."""
    flags = sheet.texts(position)
    heading = sheet.heading(position)
    senses = meaning_of(heading).senses
    grades = np.array([_grade(flag, senses) for flag in flags.categories])
    if len(grades) == 1 and grades[0] == "unknown":  # one code throughout sets no reading apart
        grades = np.array(["good"])
    counts = np.bincount(flags.codes, minlength=len(grades))

    def flagged(grade: str) -> str:
        names = listing([repr(flag) for flag in flags.categories[grades == grade]], 4)
        return f"{counts[grades == grade].sum()} of {len(sheet)} rows are flagged {names}"

    outcomes = []
    if "bad" in grades:
        line = sheet.lines[np.argmax((grades == "bad")[flags.codes])]
        outcomes.append(f"{flagged('bad')}, from line {line} on, and count as missing")
    if "estimated" in grades:
        outcomes.append(f"{flagged('estimated')}, which are estimates, and are used")
    if "unknown" in grades:
        outcomes.append(f"{flagged('unknown')}, which is not understood, and are used")
    if outcomes:
        doubtful = np.flatnonzero(np.isin(grades, ("estimated", "unknown")))
        if len(doubtful):
            rarest = flags.categories[doubtful[counts[doubtful].argmin()]]
            advice = f"leave such rows out, pass {remedy(('ignore', f'{heading}={rarest}'))}"
        else:
            advice = f"use every value, pass {remedy(('ignore', heading))}"
        held = listing(sorted(map(repr, flags.categories)), 6)
        warn(f"{sheet.path}: the column {heading} holds {held}. {'; '.join(outcomes)}. To {advice}")
    return np.array([_AS_NUMBER[grade] for grade in grades], np.int8)[flags.codes]


def _grade(flag: str, senses: frozenset[str]) -> str:
    """A key of `FLAG_WORDS`, or "unknown". The `senses` are those of the column's heading."""
    words = tokens(flag)
    if " ".join(words) in YES | NO:
        return _grade_of_answer(words[0] in YES, senses)
    # In a phrase, a letter is no code.
    grades = {_GRADES.get(word) for word in words if len(word) > 1 or len(words) == 1}
    if not NEGATIONS.isdisjoint(words):
        if "bad" in grades:
            return "good"
        return "bad" if {*DENIABLE.split()} & {*words} else "unknown"
    for grade in ("bad", "estimated", "good"):
        if grade in grades:
            return grade
    return "unknown" if flag else "good"


def _grade_of_answer(is_yes: bool, senses: frozenset[str]) -> str:
    """Yes and no mean something only under a heading such as "valid" or "error"."""
    if "valid" in senses:
        return "good" if is_yes else "bad"
    if "invalid" in senses:
        return "bad" if is_yes else "good"
    if "estimated" in senses:
        return "estimated" if is_yes else "good"
    return "unknown"
