"""Failures that are not bugs. Each names its cause and the next thing to try."""

import warnings

__all__ = ["BoardError", "CheckError", "InputError", "SmolkError", "SmolkWarning"]


class SmolkError(Exception):
    """Base of every expected failure; the command line prints it as one line."""

    exit_code = 2

    def __init__(self, cause: str, cure: str = "") -> None:
        super().__init__(cause, cure)
        self.cause = cause
        self.cure = cure

    def __str__(self) -> str:
        return f"{self.cause} {self.cure}".strip()


class InputError(SmolkError):
    """A file, model or argument cannot be used."""


class MissingFlagError(InputError):
    """A model cannot be read without this flag. With `stand_in` for it, reading goes on to find what else it lacks."""

    def __init__(self, cause: str, cure: str = "", flag: str = "", stand_in: object = None) -> None:
        super().__init__(cause, cure)
        self.flag = flag
        self.stand_in = stand_in


class BoardError(SmolkError):
    """A board is absent, unreachable or misbehaving."""


class CheckError(SmolkError):
    """The input was usable, but a result is outside its tolerance or budget."""

    exit_code = 1


class SmolkWarning(UserWarning):
    """A result stands, but the user should know something about it."""


def warn(message: str) -> None:
    """Issues a `SmolkWarning` on behalf of the caller's caller."""
    warnings.warn(message, SmolkWarning, stacklevel=3)


def first_line(error: BaseException) -> str:
    """A library's error, cut down to fit inside one of our one-line messages."""
    lines = str(error).strip().splitlines()
    return lines[0][:200].rstrip(".") if lines else type(error).__name__
