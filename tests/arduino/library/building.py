"""Builds programs on bundles' libraries for this computer."""

import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

HERE = Path(__file__).parent
FLAGS = ("-Wall", "-Wextra", "-Werror", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all")


def run(*command, **options):
    if not Path(command[0]).is_absolute() and not shutil.which(command[0]):
        pytest.skip(f"needs {command[0]}")
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done


def execute(program, *arguments, settings=(), **options):
    return run(program, *arguments, env={"ASAN_OPTIONS": "detect_leaks=0", **dict(settings)}, **options)


@functools.cache
def workspace():
    return tempfile.TemporaryDirectory()


@functools.cache
def objects(library):
    folder = Path(tempfile.mkdtemp(dir=workspace().name))
    run("cc", "-std=c11", "-pedantic", *FLAGS, "-c", *sorted(library.glob("src/**/*.c")), cwd=folder)
    return sorted(folder.iterdir())


@functools.cache
def program(source, *libraries, flags=()):
    """Under the address and undefined-behaviour sanitizers."""
    result = Path(tempfile.mkdtemp(dir=workspace().name), "program")
    compiler = ("cc", "-std=c11") if source.suffix == ".c" else ("c++", "-std=c++14")
    includes = [f"-I{library / 'src'}" for library in libraries]
    linked = [path for library in libraries for path in objects(library)]
    run(*compiler, *FLAGS, *flags, *includes, source, *linked, "-lm", "-o", result)
    return result
