"""How a table is written: what separates its fields and marks its decimals, and where its rows start."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import islice, pairwise

from hil.common.text import decode
from hil.common.units import unit_named
from hil.timing.reading.dates import match_moment, respelt, spellings_in
from hil.timing.reading.fields import UNREADABLE, number, plain_signs
from hil.timing.reading.readings import ReadError

_HASH = rb"#(?!N/A|[A-Z/0]{3,5}[!?])"  # a spreadsheet's error, such as #VALUE!, is a missed reading
COMMENT = re.compile(rb"\s*(?:" + _HASH + rb"|%|//|!|;\s*[A-Za-z;]*[A-Za-z] |;[A-Za-z])")
_EXCERPT_LINES = 300
_DIGIT = re.compile(rb"\d")
_THOUSANDS_SPACE = rb"(?<=\d)[ '](?=\d{3}(?![\d:]))"
_UNIT = rb"(?:[munpf]?s|[kMG]?Hz|pp[mb])"
_BEFORE_NUMBER = rb"(?=[-+]?\.?\d[\d.]*(?:[eE][-+]?\d+)?" + _UNIT + rb"?(?![\w:.]))"
GROUPED = re.compile(rb"\s*[-+]?[\d,]*\.(?:[\d*]{3},)+[\d*]{1,3} *" + _UNIT + rb"\s*")


@dataclass(frozen=True)
class Dialect:
    separator: bytes | None = None
    """None stands for any run of blanks."""
    decimal_comma: bool = False
    grouped: bool = False
    """Commas group digits, as a spreadsheet or an HP 53131A prints them."""
    joined_units: bool = False
    """A unit follows its number with no separator between them, as in 12.5ns."""
    date_spellings: tuple[bytes, ...] = ()
    spaced_thousands: bool = False
    punctuation: bytes = b""
    """Brackets around the numbers, and commas that only follow them."""
    labels: tuple[bytes, ...] = ()
    """What stands before the numbers in most rows, such as `F:` or `offset=`."""

    def clean(self, text: bytes) -> bytes:
        """Rewrite text so that splitting it gives fields that `float` reads."""
        text = respelt(plain_signs(text), self.date_spellings)
        if self.spaced_thousands:
            text = re.sub(_THOUSANDS_SPACE, b"", text)
        if b'"' in text:
            text = re.sub(rb'(?m)^""$', b"nan", text)  # how pandas writes a gap in a single column
            if self.separator == b",":
                text = re.sub(rb'"[^"\n]*"', self._without_commas, text)
            text = text.replace(b'"', b"")
        if self.punctuation:
            text = text.translate(None, self.punctuation)
        for label in self.labels:
            text = text.replace(label, b"")
        if self.grouped and self.separator != b",":
            text = text.replace(b",", b"").replace(b"*", b"0")
        if self.decimal_comma:
            if b"." in text:
                text = re.sub(rb"\.(?=\d{3}(?:\.\d{3})*,)", b"", text)
            text = text.replace(b",", b".")
        if self.joined_units:
            text = re.sub(rb"(?<=\d) *(?=" + _UNIT + rb"\b)", self.separator or b" ", text)
        return text

    def fields(self, line: bytes) -> list[bytes]:
        """The fields of a cleaned line, without a comment or empty fields at its end."""
        if b" #" in line or b"\t#" in line:
            line = re.split(rb"\s" + _HASH, line)[0]
        fields = [field.strip() for field in line.split(self.separator)]
        while fields and not fields[-1]:
            fields.pop()
        return fields

    def _without_commas(self, quoted: re.Match[bytes]) -> bytes:
        text = quoted[0]
        is_grouped = self.grouped and re.search(rb"\d,\d{3}\b", text)
        is_decimal = re.fullmatch(rb'"[-+]?[\d.]*\d,\d+(?:[eE][-+]?\d+)?"', text) and not is_grouped
        return text.replace(b".", b"").replace(b",", b".") if is_decimal else text.replace(b",", b"")


def field_type(field: bytes) -> str:
    """`n` for a number or a missed one, `m` for a date or time, `u` for a unit, and `t` for other text."""
    if number(field) != UNREADABLE:
        return "n"
    if match_moment(field):
        return "m"
    return "u" if unit_named(decode(field)) else "t"


@dataclass(frozen=True)
class Excerpt:
    """The first rows of a table, from which its dialect and the meaning of its columns are decided."""

    dialect: Dialect
    preamble: list[bytes]
    """The lines before the first row."""
    types: str
    """The `field_type` of each column."""
    rows: list[list[bytes]]
    labelled_row: list[bytes]
    """The first row, with the labels still before its numbers."""
    notes: list[str]

    def column(self, index: int) -> list[bytes]:
        return [row[index] for row in self.rows]

    def label(self, index: int) -> bytes:
        """What stands before a column's number in each row, such as `ch=`, if anything."""
        return b"".join(self.labelled_row[index : index + 1]).removesuffix(self.rows[0][index])


def find_table(head: bytes, first_line: int, decimal_comma: bool | None) -> Excerpt:
    """Work out a table's dialect from the start of a file. No row lies before `first_line`."""
    lines = head.split(b"\n", 20_000)[:20_000]
    live = [
        i for i in range(first_line, len(lines)) if lines[i].strip(b" \t,;") and not COMMENT.match(lines[i])
    ]
    # A record may open with a long run of zeros or missed readings, which do not show its dialect.
    informative = dict.fromkeys(lines[i] for i in live if _DIGIT.search(lines[i]))
    with_digits = [plain_signs(line) for line in islice(informative, _EXCERPT_LINES)]
    opening = next((place for place, i in enumerate(live) if _DIGIT.search(lines[i])), 0)
    live = live[: opening + _EXCERPT_LINES]
    notes: list[str] = []
    typical = with_digits[len(with_digits) // 3 :]
    spellings = spellings_in(typical[-5:])
    dialect = _dialect([respelt(line, spellings) for line in typical], decimal_comma, notes)
    spaced = dialect.separator == b";" and any(re.search(_THOUSANDS_SPACE, line) for line in typical)
    dialect = replace(dialect, date_spellings=spellings, spaced_thousands=spaced)
    # Among blanks, a label with a blank after it is a field of its own, and stays one.
    pattern = rb"(?<![\w:.])[A-Za-z]\w*[:=]" + (b" *" if dialect.separator else b"") + _BEFORE_NUMBER
    found = Counter(label.strip() for line in typical for label in re.findall(pattern, dialect.clean(line)))
    labels = [label for label in found if found[label] > 0.9 * len(typical)]
    labelled, dialect = dialect, replace(dialect, labels=tuple(sorted(labels, key=len, reverse=True)))
    split = {i: dialect.fields(dialect.clean(lines[i])) for i in live}
    types = {i: "".join(map(field_type, fields[:100])) for i, fields in split.items()}
    numeric = [types[i] for i in live if "n" in types[i] and _DIGIT.search(lines[i])]
    # A few lines of a header, like "Points: 3", must not outvote the rows of a short file.
    votes = Counter(reversed(numeric[len(numeric) // 3 :]))
    usual = max(votes, key=lambda kinds: votes[kinds] * (1 if kinds[0] == "t" else 3), default="")
    if not usual or (usual.count("t") > 1 and votes[usual] < 0.4 * len(live)):
        shown = f" Its first line is {decode(lines[live[0]][:40])!r}." if live else ""
        raise ReadError(f"holds no readings that pllbench recognises.{shown} Give it columns of numbers.")
    # A row of dashes or an empty cell above the table reads as a missed reading, but is not the first row.
    rows = [i for i in live if types[i] == usual and re.search(rb"(?i)\d|nan|inf", plain_signs(lines[i]))]
    first = labelled.fields(labelled.clean(lines[rows[0]]))
    return Excerpt(dialect, lines[: rows[0]], usual, [split[i] for i in rows], first, notes)


def _dialect(lines: list[bytes], decimal_comma: bool | None, notes: list[str]) -> Dialect:
    def most(pattern: bytes) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in lines) > len(lines)

    if not decimal_comma and any(map(GROUPED.fullmatch, lines)):
        return Dialect(grouped=True, joined_units=True)
    # A spreadsheet writes -1.5 as (1.5), so round brackets only enclose when they hold a row or a sign.
    round_ones = most(rb"^\s*\([^)]*[,; ][^)]*\),?\s*$") or any(
        re.search(rb"\([-+][\d.]+\)", line) for line in lines
    )
    brackets = b"[]{}" * most(rb"[\[{]") + b"<>" * most(rb"<[-+\d.eE]+>") + b"()" * round_ones
    plain = Dialect(joined_units=most(rb"\d *" + _UNIT + rb"\b"), punctuation=brackets)
    if most(rb"^[^;]*[^\s,:=] +[-+]?\d+\.\d+(?:[eE][-+]?\d+)?, ") and not most(
        rb",\S"
    ):  # a sentence, with numbers in it
        return replace(plain, punctuation=brackets + b",")
    separator = next((mark for mark in (b";", b"\t", b"|") if most(rb"\S *" + re.escape(mark))), None)
    if separator == b"\t" and most(rb"\d +[-+]?\d[^:]*$"):
        separator = None  # tabs and spaces mixed
    has_commas = any(re.search(rb"\d,\d", line) for line in lines)
    parted = separator is None and most(b",")
    if parted and not (has_commas and _commas_are_decimal(lines, decimal_comma, notes)):
        unparted = [b" ".join(re.findall(rb'"[^"]*"|[^,"]+', line)) for line in lines]
        return replace(plain, separator=b",", grouped=_commas_group(unparted, decimal_comma, notes))
    if has_commas and _commas_group(lines, decimal_comma, notes):
        return replace(plain, separator=separator, grouped=True)
    decimal = has_commas if decimal_comma is None else decimal_comma
    return replace(plain, separator=separator, decimal_comma=decimal)


def _commas_group(lines: list[bytes], told_decimal: bool | None, notes: list[str]) -> bool:
    """Whether "1,250" is over a thousand, in lines whose commas separate no fields."""
    if told_decimal is not None:
        return not told_decimal
    words = [word for line in lines for word in re.findall(rb"\d[\d,.:]*\d", line)]
    with_commas = [word for word in words if b"," in word]
    has_points = any(re.fullmatch(rb"\d+\.\d+", word) for word in words)
    if not with_commas:
        return has_points
    if not all(re.fullmatch(rb"[1-9]\d{0,2}(,\d{3})+(\.\d+)?", word) for word in with_commas):
        return False
    if any(b"." in word or word.count(b",") > 1 for word in with_commas):
        return True
    # A decimal comma with three fixed places would be in every row, and free places would vary in number.
    grouped = has_points or (len(with_commas) >= 30 and not all(b"," in line for line in lines))
    meaning = "groups thousands; --decimal-comma" if grouped else "is a decimal mark; --decimal-point"
    notes.append(f"Assumed: the comma in {decode(with_commas[0])} {meaning} says otherwise.")
    return grouped


def _commas_are_decimal(lines: list[bytes], told: bool | None, notes: list[str]) -> bool:
    """Whether "1,25" is one number or two, in lines that have no other separator but blanks."""
    if told is not None:
        return told
    words = [word.strip(b'"') for line in lines for word in line.split() if b"," in word]
    halves = [re.fullmatch(rb"([-+]?\d+),(\d+)([eE][-+]?\d+)?[a-zA-Z]*", word) for word in words]
    pairs = [found for found in halves if found]
    if len(pairs) < 0.9 * len(words) or any(re.fullmatch(rb"\d+,[-+]\d+", word) for word in words):
        return False
    firsts = [int(found[1][:30]) for found in pairs]
    counts_up = sum(b > a for a, b in pairwise(firsts)) >= 0.9 * (len(firsts) - 1) > 0
    if not counts_up or any(re.match(rb"0\d", found[2]) for found in pairs):
        return True
    if min(len(found[2]) for found in pairs) >= 9:
        raise ReadError(
            f"has lines like {decode(words[0][:40])!r}, which may be one number or two. "
            "Give --decimal-comma or --decimal-point."
        )
    notes.append("Assumed: each comma separates two whole numbers; --decimal-comma says otherwise.")
    return False
