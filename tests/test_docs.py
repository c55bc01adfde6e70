"""The manual's Python blocks run, page by page, and its links and commands exist."""

import re
import shlex
from pathlib import Path

import pytest

from risk_rl import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("error:numba cannot compile")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
@pytest.mark.slow
def test_code_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    if "stable_baselines3" in code or "DeepAgent" in code:
        pytest.importorskip("stable_baselines3")
    exec(compile(code, page.name, "exec"), {"__name__": "__main__"})
    assert bool(capsys.readouterr().out) == ("print(" in code)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_resolve_and_commands_parse(page, monkeypatch):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []
    for command in cli.COMMANDS:
        monkeypatch.setattr(command, "run", lambda args: 0)
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith(("risk-rl ", "./run ")) and not line.startswith("./run test"):
            assert cli.main(shlex.split(line, comments=True)[1:]) == 0
