"""The values that flags take."""

from argparse import ArgumentTypeError

from evopt.arrays import as_number


def amount(text: str) -> float:
    try:
        return as_number(float(text), "")
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a number of 0 or more") from None


def pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"{text!r} needs the form NAME=VALUE")
    return name.strip(), value


def group_limit(text: str) -> tuple[str, str, float]:
    name, _, kw = text.rpartition("=")
    column, colon, group = name.partition(":")
    if not (column and colon and group):
        raise ArgumentTypeError(f"{text!r} needs the form COLUMN:GROUP=KW, as in feeder:A=22")
    return column.strip(), group.strip(), amount(kw)
