"""What a C or C++ program can rely on: the declarations of the library's header, and the resolver's names."""

import re
from pathlib import Path

LIBRARY_HEADER, RESOLVER_HEADER = "arduino/src/library.h", "arduino/resolver/src/SmolkKernels.h"


def describe_headers(root):
    """Empty for a release that had no library."""
    if not Path(root, LIBRARY_HEADER).exists():
        return {}
    library, resolver = (Path(root, name).read_text() for name in (LIBRARY_HEADER, RESOLVER_HEADER))
    code = " ".join(re.sub(r"/\*.*?\*/|^#.*?$", "", library, flags=re.DOTALL | re.MULTILINE).split())
    structs = re.findall(r"typedef struct \{ (.*?) \} (\w+);", code)
    outside = re.sub(r"(typedef struct|enum) \{.*?\} ?\w*;|extern \"C\" \{", "", code)
    constants = dict(re.findall(r"(SM_\w+) = (-?\d+)", code))
    public = re.sub(r"namespace detail \{.*?// namespace detail", "", resolver, flags=re.DOTALL)
    return {
        "declarations": [found.strip() for found in outside.split(";") if "sm_" in found and "typedef" not in found],
        "structs": {name: fields for fields, name in structs},
        "constants": constants,
        "macros": sorted(set(re.findall(r"\bSM_[A-Z0-9_]+", library)) - {*constants, "SM_LIBRARY_H"}),
        "resolver": re.findall(r"template <[^>]*>\nclass \w+ : public \w+", public),
    }


def program_that_relies_on(headers):
    """C that compiles and links only against a library that still has all of `headers`, with the same types."""
    names = [re.search(r"(\w+)(\(|$)", declaration)[1] for declaration in headers["declarations"]]
    lines = ["#include <stddef.h>"]
    for name, declaration in zip(names, headers["declarations"], strict=True):
        # The name is used before it is declared again, so today's header must have it.
        lines += [f"__typeof__({name}) *const used_{name} = &{name};", f"{declaration};"]
    lines += [f"#ifndef {macro}\n#error {macro} is gone\n#endif" for macro in headers["macros"]]
    lines += [f'_Static_assert({name} == {value}, "{name}");' for name, value in headers["constants"].items()]
    for name, fields in headers["structs"].items():
        lines.append(f"typedef struct {{ {fields} }} released_{name};")
        for field in _field_names(fields):
            then, now = f"((released_{name} *)0)->{field}", f"(({name} *)0)->{field}"
            same_type = f"__builtin_types_compatible_p(__typeof__({then}), __typeof__({now}))"
            same_place = f"offsetof(released_{name}, {field}) == offsetof({name}, {field})"
            lines.append(f'_Static_assert({same_type} && {same_place}, "{name}.{field}");')
    return "\n".join([*lines, "int main(void) { return 0; }\n"])


def _field_names(fields):
    for declaration in fields.split(";")[:-1]:
        function = re.search(r"\(\*(\w+)\)", declaration)
        yield from [function[1]] if function else re.findall(r"(\w+)(?:\[\w+\])?(?:,|$)", declaration)
