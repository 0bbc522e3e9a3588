import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tinyml_smolk.errors import InputError
from tinyml_smolk.files import finish_replacement, replace_folder, write_atomically


def test_an_interrupted_folder_leaves_the_earlier_one(tmp_path):
    write_atomically(tmp_path / "out/result", "earlier")
    with pytest.raises(KeyboardInterrupt), replace_folder(tmp_path / "out", lambda _: True) as draft:
        (draft / "result").write_text("later")
        raise KeyboardInterrupt
    assert [path.name for path in tmp_path.rglob("*")] == ["out", "result"]
    assert (tmp_path / "out/result").read_text() == "earlier"


def test_a_file_is_not_replaced_by_a_folder_nor_a_folder_by_a_file(tmp_path):
    write_atomically(tmp_path / "notes", "mine")
    with (
        pytest.raises(InputError, match="not made by this command"),
        replace_folder(tmp_path / "notes", lambda _: True),
    ):
        pass
    with pytest.raises(InputError, match="is a folder"):
        write_atomically(tmp_path, "text")
    with pytest.raises(InputError, match="Cannot write"):
        write_atomically(tmp_path / "notes/inside", "text")
    assert (tmp_path / "notes").read_text() == "mine"


def content(folder):
    return {str(path.relative_to(folder)): path.read_text() for path in folder.rglob("*") if path.is_file()}


def write(folder, files):
    for name, text in files.items():
        write_atomically(folder / name, text)


EARLIER = {"a": "1", "sub/b": "1", "sub/gone": "1", "sub/kind/inner": "1", "optional": "1", "notes": "mine"}
LATER = {"a": "2", "sub/b": "2", "sub/kind": "2", "sub/deeper/c": "2"}


def replace(folder):
    with replace_folder(folder, lambda _: True, ours=["optional"]) as draft:
        for name, text in LATER.items():
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            (draft / name).write_text(text)


@pytest.mark.parametrize("inside", [".", "sub"])
def test_a_shell_inside_the_folder_sees_the_new_content(tmp_path, monkeypatch, inside):
    write(tmp_path, EARLIER)
    monkeypatch.chdir(tmp_path / inside)
    replace(Path(os.path.relpath(tmp_path)))
    assert content(tmp_path) == LATER | {"notes": "mine"}
    assert Path("a" if inside == "." else "b").read_text() == "2"


def test_a_kill_at_any_moment_leaves_the_earlier_content_or_the_later(tmp_path):
    outcomes = []
    for fatal in itertools.count():
        folder = tmp_path / str(fatal)
        write(folder, EARLIER)
        program = KILLED.format(fatal=fatal, folder=str(folder))
        code = subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parents[2]).returncode
        finish_replacement(folder)
        outcomes.append({name: text for name, text in content(folder).items() if not name.startswith(".smolk-")})
        if code == 0:
            break
        assert code == 9
    assert outcomes[0] == EARLIER and len(outcomes) > 5
    assert all(outcome == LATER | {"notes": "mine"} for outcome in outcomes[1:])


KILLED = """
import itertools, os, sys
from pathlib import Path
from tests.tinyml_smolk.test_files import replace
renames = itertools.count()
sys.addaudithook(lambda event, _: event == "os.rename" and next(renames) == {fatal} and os._exit(9))
replace(Path({folder!r}))
"""


def test_an_update_in_a_folder_from_elsewhere_cannot_reach_outside_it(tmp_path):
    write(tmp_path, {"precious": "mine", "got/.smolk-update/stale.json": json.dumps(["../precious", "..", "."])})
    finish_replacement(tmp_path / "got")
    assert content(tmp_path) == {"precious": "mine"} and (tmp_path / "got").is_dir()
