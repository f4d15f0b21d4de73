"""The cells of a column that says how many clients each row stands for."""

import re
from decimal import Decimal

from poplar.errors import InputError

MAX_CLIENTS = 10**12

# Programs also write whole numbers as 90.0, 90,00 and 1e+05.
_NUMBER = re.compile(r"\+?[0-9]{1,30}([.,][0-9]{1,30})?([eE]\+?[0-9]{1,2})?")
# Whether 1.000 and 1,000 are one or a thousand depends on the country.
_GROUPED = re.compile(r"\+?[1-9][0-9]{0,2}([.,' \u00a0\u202f][0-9]{3})+([.,]0+)?")


def parse(cell: str) -> int:
    """An error does not quote the cell, which in the wrong column is somebody's string."""
    cell = cell.strip()
    if not cell:
        raise InputError("the count is missing")
    if _GROUPED.fullmatch(cell):
        raise InputError("the count may have a thousands separator: write it with digits alone")
    if _NUMBER.fullmatch(cell):
        count, denominator = Decimal(cell.replace(",", ".")).as_integer_ratio()
        if denominator == 1:
            return count
    raise InputError("the count is not a whole number of 0 or more")
