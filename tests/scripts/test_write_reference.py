import pytest

from scripts.write_reference import LISTS, REFERENCE, commands, current_page


@pytest.mark.parametrize("name", LISTS)
def test_the_generated_pages_are_current(name):
    assert (REFERENCE / name).read_text(encoding="utf-8") == current_page(name), "Run `make docs`."


def test_a_flag_with_another_meaning_is_described_under_its_own_command():
    shared, *sections = commands().split("\n## ")
    export = next(section for section in sections if section.startswith("export\n"))
    assert "- `--rate`: The recording's" in shared
    assert "- `--rate`: The model's" in export
    assert "`int16`" in export
