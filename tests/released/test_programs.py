"""A program that a release documented keeps working."""

import re
from pathlib import Path

import pytest

HERE = Path(__file__).parent
ROOT = HERE.parent.parent


def code_in(text):
    return "".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))


def programs():
    for release in sorted(HERE.glob("*.md")):
        for section in release.read_text("utf-8").split("\n## ")[1:]:
            name = section.split("\n")[0]
            yield pytest.param(name, code_in(section), id=f"{release.stem} {name}")


@pytest.mark.parametrize(("name", "code"), list(programs()))
def test_a_released_program(name, code, tmp_path, monkeypatch, capsys):
    today = (ROOT / name).read_text("utf-8") if (ROOT / name).exists() else ""
    if code in (today, code_in(today)):
        pytest.skip("it is unchanged, so test_package.py runs it")
    monkeypatch.chdir(tmp_path)
    exec(code, {"__name__": "__main__"})
    promised = re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)
    if name.endswith(".md"):
        assert capsys.readouterr().out.splitlines() == promised
