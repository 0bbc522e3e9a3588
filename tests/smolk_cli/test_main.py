import ast
import re
import subprocess
import sys

import pytest

from smolk_cli.main import COMMANDS
from tinyml_smolk.moved import MOVED


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_takes_json(smolk, command):
    outcome = smolk(command, "--help")
    assert outcome.code == 0
    assert "--json" in re.sub(r"\x1b\[[\d;]*m", "", outcome.out)


def test_help_loads_nothing_heavy():
    probe = "import sys, smolk_cli.main; print({'torch', 'tensorflow', 'scipy'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True).stdout == "set()\n"


def test_an_error_is_one_line_and_also_json(smolk, tmp_path):
    outcome = smolk("parity", tmp_path, "--data", "synthetic", "--json")
    assert outcome.code == 2
    assert outcome.err == f"error: {outcome.json['error']}\n"


def test_the_manual_lists_exactly_the_public_names(request):
    root, public = request.config.rootpath, set()
    for package in ("tinyml_smolk", "exporters", "device_bench", "smolk"):
        for path in (root / package).rglob("*.py"):
            module = ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
            for found in re.findall(r"^__all__ = (\[.*?\])", path.read_text(), re.DOTALL | re.MULTILINE):
                public |= {(module, name) for name in ast.literal_eval(found)}
    rows = re.findall(r"^\| `([\w.]+)` \| (`.*?`) \|", (root / "docs/reference/api.md").read_text(), re.MULTILINE)
    listed = [(module, name) for module, names in rows for name in re.findall(r"\w+", names)]
    homes = [public & {(home, name) for home in MOVED.get(module, [module])} for module, name in listed]
    assert all(homes)
    assert set().union(*homes) == public
