"""A library's name, and its sources rewritten to carry it."""

import re

from tinyml_smolk.errors import InputError

LONGEST_NAME = 40
# NAME.h must not hide a header that programs need, and CMake keeps some target names for itself.
_TAKEN = re.compile(
    r"std(align|arg|atomic|bool|def|int|io|lib|noreturn)|assert|complex|ctype|errno|features|fenv|float|inttypes|limits"
    r"|locale|malloc|math|memory|setjmp|signal|strings?|tgmath|threads|time|unistd|wchar|wctype|arduino|mbed|spi|wire"
    r"|all|clean|help|install|m|package|test",
    re.IGNORECASE,
)
_OURS = re.compile(r"\b(?:sm|SM)_\w+|\bsm(?=::)|(?<=namespace )sm\b")


def library_name(wanted: str | None, model_name: str) -> str:
    """The name that was asked for, or else one made from the model's."""
    if wanted is None:
        name = "_".join(re.findall(r"[a-z0-9]+", model_name.lower()))[: LONGEST_NAME - 6].strip("_")
        name = name if name[:1].isalpha() else f"model_{name}".strip("_")
        return f"{name}_model" if _TAKEN.fullmatch(name) else name
    if not re.fullmatch(r"[A-Za-z](_?[A-Za-z0-9])*", wanted) or len(wanted) > LONGEST_NAME:
        raise InputError(
            f"The name {wanted!r} cannot begin a C identifier.",
            f"Use up to {LONGEST_NAME} letters, digits and single underscores, from a letter on, such as my_model.",
        )
    if _TAKEN.fullmatch(wanted):
        raise InputError(f"The name {wanted!r} belongs to a standard header or to CMake.", f"Use {wanted}_model.")
    return wanted


def our_names(text: str) -> set[str]:
    return set(_OURS.findall(text))


def renamed(text: str, name: str, public: set[str]) -> str:
    """A public `sm_push` becomes NAME_push, and a private `sm_step` NAME_sm_step.

    The private form keeps the insides of a library `ecg` apart from the public names of one called `ecg_step`.
    """

    def rename(found: re.Match[str]) -> str:
        old = found[0]
        prefix = name.upper() if old.startswith("SM") else name
        return prefix + (old[2:] if old in public else f"_{old}")

    return _OURS.sub(rename, text)
