"""Parses numbers as people and spreadsheets spell them."""

import math
import re
from collections.abc import Sequence

MISSING = frozenset(
    {"", "-", "--", "?", ".", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "nan", "-nan", "nat", "null", "none", "nil"}
    | {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
    | {"missing", "inf", "-inf", "ovf", "\N{EN DASH}", "\N{EM DASH}"}
)
# The usual AD8232 sketch prints this in place of a sample while an electrode is off.
LEAD_OFF = "!"

_HEXADECIMAL = re.compile(r"(0x)?[0-9a-f]{1,8}h?", re.I)
_MOST_CODES = 6  # so few different cells, such as A1 and B2, are codes and not values
_GROUPING = "' \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_PLAIN = {mark: re.compile(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?") for mark in ".,"}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}{_GROUPING}]\d{{3}})+([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_NOT_DIGITS = {mark: str.maketrans(mark, ".", other + _GROUPING) for mark, other in (".,", ",.")}


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING or cell == LEAD_OFF


def are_hexadecimal(cells: Sequence[str]) -> bool:
    """Return whether nearly all of a column's cells are hexadecimal numbers, and many are not decimal ones too."""
    matching = [cell for cell in cells if _HEXADECIMAL.fullmatch(cell)]
    lettered = [cell for cell in matching if not is_number(cell)]
    varied = len(set(matching)) > _MOST_CODES and any(map(str.isdigit, "".join(lettered)))
    return varied and len(matching) > 0.9 * len(cells) and len(lettered) > 0.05 * len(cells)


def to_number(cell: str, decimal: str) -> float | None:
    """Parse a trimmed cell. The result is NaN if it is marked as missing, and None if it is not a number."""
    if _PLAIN[decimal].fullmatch(cell):
        return float(cell.replace(",", "."))
    if is_missing(cell):
        return math.nan
    # A leading apostrophe or ="..." is how spreadsheets keep a number as text.
    cell = cell.replace("\N{MINUS SIGN}", "-").lstrip("'=").strip("\"'")
    cell = re.sub(r"^\((\d.*)\)$|^(\d.*)-$", r"-\1\2", cell)  # accounting formats
    if _PLAIN[decimal].fullmatch(cell) or _GROUPED[decimal].fullmatch(cell):
        return float(cell.translate(_NOT_DIGITS[decimal]))
    return None


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number, with either decimal mark."""
    return not is_missing(cell) and (to_number(cell, ".") is not None or to_number(cell, ",") is not None)


def decimal_mark(cells: Sequence[str]) -> str | None:
    """Return the decimal mark that one column's cells prove, if they prove one."""
    readable = {mark: sum(to_number(cell, mark) is not None for cell in cells) for mark in ".,"}
    if readable["."] != readable[","]:
        return max(readable, key=readable.__getitem__)
    # Every mark has three digits after it. Beside whole numbers such as 998, 1,002 can only be a thousand and two.
    if any(re.fullmatch(r"-?\d{3}", cell) for cell in cells):
        for mark, other in (".,", ",."):
            if any(re.fullmatch(rf"-?1[{other}]\d{{3}}", cell) for cell in cells):
                return mark
    return None


def any_number(text: str) -> float | None:
    """Parse a lone number, with whichever decimal mark it has."""
    return to_number(text, decimal_mark([text]) or ("," if "," in text else "."))
