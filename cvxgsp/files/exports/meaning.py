"""What a heading says, or a cell that names a channel: its words, its unit and its direction."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from cvxgsp.files.exports.vocabulary import (
    HEADING_WORDS,
    OPPOSITES,
    PHRASES,
    TARIFFS_OF_A_DIRECTION,
)
from cvxgsp.measurements import units

UNKNOWN = "unknown"
_SENSES = {word: sense for sense, text in HEADING_WORDS.items() for word in text.split()}
_LETTERS = str.maketrans({"ø": "o", "æ": "ae", "ł": "l"})
_WITH_UNIT = re.compile(r"(.*?)(?:\s*[\[(]([^\[(]*)[\])]|(?:\s+in)?[\s_/]+([^\s_/]+))")
_POWER_UNIT = re.compile(
    r"(?i)(?:(?<![^\W_])[kmg]?(?:wh?|varh?)|kwh|kvarh|kva)(?![^\W\d_])(?:\s*/\s*h\b)?"
)
_WATTS = re.compile(
    r"(?i)(?<![^\W_])(kilo|mega|giga|)watts?"
    r"([ -]?(?:hours?|stunden?|heures?|uur|timmar|timer|ora))?(?![^\W_])"
)
# A number after it makes the h an hour of the day, as in "kW h 1".
_LOOSE_ENERGY = re.compile(
    r"(?i)(?<![^\W_])([kmg]?(?:w|var))(?:[ ·⋅*.-]?h(?:rs?|ours?|s)?|(?<=kw)u)(?![^\W_]| ?\d)"
)
_PREFIXES = {"": "", "kilo": "k", "mega": "M", "giga": "G"}
# An OBIS code such as 1-1:2.8.0 has the quantity, its kind (8 for a counter) and the tariff.
_OBIS = re.compile(r"(?<![\d.])(?:\d+-\d+:)?([1-8]|16)\.(5|8|9|29)\.(\d)(?:[.*]255)?(?![\d.])")
_OBIS_SENSES = {
    "1": {"import"},
    "2": {"export"},
    "16": {"net"},
    **{quantity: {"import", "reactive"} for quantity in "356"},
    **{quantity: {"export", "reactive"} for quantity in "478"},
}
_SIGNED = re.compile(r"(?<![^\W_])(?:([APRQ])([-+])|([-+])([APRQ]))(?![^\W_])")
_WORD = r"[^\W_]+"
_SHORTEST_PART = 3  # letters, in a compound


@dataclass(frozen=True)
class Meaning:
    """What the words of a text mean.

    Attributes:
        senses: Keys of `HEADING_WORDS`, and `UNKNOWN` if some word is in none.
        unit: The unit that it names, or "".
        part: What sets it apart from other parts of one sum, such as a tariff, or "".
    """

    senses: frozenset[str]
    unit: str
    part: str

    @property
    def direction(self) -> int:
        """1 for power that is drawn, −1 for power that is fed in, and 0 for both or neither."""
        if "net" in self.senses:
            return 0
        through_meter = ("import" in self.senses) - ("export" in self.senses)
        return through_meter or ("consumption" in self.senses) - ("generation" in self.senses)

    def is_only(self, *senses: str) -> bool:
        """Whether it has some of these senses, and no other."""
        return bool(self.senses) and self.senses <= {*senses}


@lru_cache(maxsize=4096)
def meaning_of(text: str) -> Meaning:
    """The meaning of a heading or a cell."""
    rest, unit = _without_unit(with_unit_symbols(text))
    senses: set[str] = set()
    parts = []
    obis = _OBIS.search(rest)
    if obis:
        senses |= _OBIS_SENSES[obis[1]] | ({"counter"} if obis[2] == "8" else set())
        parts += [obis[1]] * (obis[1] in "5678") + [obis[3]] * (obis[3] != "0")
        rest = _OBIS.sub(" ", rest)
    signed = _SIGNED.search(rest)
    if signed:
        senses.add("import" if "+" in signed[0] else "export")
        senses |= {"reactive"} if signed[0].strip("+-") in "RQ" else set()
        rest = _SIGNED.sub(" ", rest)
    known = [word for token in tokens(rest) for word in _known_words(token)]
    of_words = {word: _SENSES.get(word, UNKNOWN) for word in known if not word.isdecimal()}
    if not {"import", "export", "consumption", "generation"}.isdisjoint(of_words.values()):
        of_words |= {word: "tariff" for word in of_words if word in TARIFFS_OF_A_DIRECTION}
    senses |= {*of_words.values()} - {""}
    if "tariff" in senses:
        parts += [word for word in known if word.isdecimal() or of_words[word] == "tariff"]
    if "var" in unit.casefold():
        senses.add("reactive")
    return Meaning(frozenset(senses), unit, " ".join(parts))


def with_opposites_spelt_out(texts: list[str]) -> list[str]:
    """The texts with "import" and "export" for a pair of words that mean these only together."""
    words = [{word.casefold() for word in re.findall(_WORD, text)} for text in texts]
    for pair in OPPOSITES:
        if all(any(said & {*pair} == {word} for said in words) for word in pair):
            ways = dict(zip(pair, ("import", "export"), strict=True))
            return [_with_words_replaced(text, ways) for text in texts]
    return texts


def with_unit_symbols(text: str) -> str:
    """The text with kWh for "kilowatt-hours", "kW·h" and the like."""

    def symbol(match: re.Match[str]) -> str:
        before = text[: match.start()]
        # Watt alone may be a customer's name, or a street's.
        if not (match[1] or match[2] or re.search(r"(?:^|[\[(]|\bin )$", before)):
            return match[0]
        return _PREFIXES[match[1].casefold()] + ("Wh" if match[2] else "W")

    return _LOOSE_ENERGY.sub(r"\1h", _WATTS.sub(symbol, text))


def split_unit(heading: str) -> tuple[str, str]:
    """ "Meter 7 [kWh]" as "Meter 7" and "kWh". The unit is "" if none ends the heading."""
    match = _WITH_UNIT.fullmatch(heading)
    unit = match and (match[2] or match[3])
    return (match[1], unit) if match and unit and units.is_unit(unit) else (heading, "")


def tokens(text: str) -> list[str]:
    """The words of a text in lower case and without accents. readTime has two."""
    spaced = (
        re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[a-z])(?=[A-Z][a-z]{2})", " ", text)
        .casefold()
        .translate(_LETTERS)
    )
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", spaced))
    spelt = f" {' '.join(re.findall(_WORD, bare))} "
    for phrase, word in PHRASES.items():
        spelt = spelt.replace(f" {phrase} ", f" {word} ")
    return spelt.split()


def _with_words_replaced(text: str, others: dict[str, str]) -> str:
    return re.sub(_WORD, lambda word: others.get(word[0].casefold(), word[0]), text)


def _without_unit(text: str) -> tuple[str, str]:
    anywhere = _POWER_UNIT.search(text)
    if anywhere is None and _SIGNED.search(text):  # A- is the export, and not amperes
        return text, ""
    if anywhere is None:
        return ("", text) if units.is_unit(text) else split_unit(text)
    unit = re.sub(r"(?i)h\s*/\s*h$", "", anywhere[0])  # kWh/h is a power
    return f"{text[: anywhere.start()]} {text[anywhere.end() :]}", unit.partition("/")[0].strip()


def _known_words(token: str) -> list[str]:
    """The known words of which a token is made, or else the token."""
    return (_parts(token) if len(token) < 40 else None) or [token]


def _parts(compound: str) -> list[str] | None:
    if compound in _SENSES or compound.isdecimal():
        return [compound]
    for cut in range(len(compound) - 1, _SHORTEST_PART - 1, -1):
        if compound[:cut] in _SENSES:
            rest = compound[cut:]
            # German and the Nordic languages may join two words with an s.
            tail = _parts(rest) or (_parts(rest[1:]) if rest[0] == "s" and rest[1:] else None)
            if tail and (
                len(tail[0]) >= _SHORTEST_PART
                or tail[0] in ("id", "no", "nr")
                or tail[0].isdecimal()
            ):
                return [compound[:cut], *tail]
    return None
