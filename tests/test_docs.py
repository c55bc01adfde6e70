"""The manual's Python blocks run, page by page, and its links and commands exist."""

import math
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from quantecon.markov import DiscreteDP

from risk_rl import Mean, Model, cli, solve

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


def test_the_endless_recipe_agrees_with_policy_iteration():
    (code,) = (b for b in blocks(ROOT / "docs/your-own-problem.md", "python") if "endless" in b)
    names = {"np": np, "math": math, "solve": solve, "Model": Model, "Mean": Mean}
    exec(code, names)
    truth = DiscreteDP(names["R"], names["Q"], names["discount"]).solve("policy_iteration")
    assert names["endless"].policy[0].tolist() == truth.sigma.tolist()
    np.testing.assert_allclose(names["endless"].value[0], truth.v, rtol=0, atol=names["tolerance"])


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_resolve_and_commands_parse(page, monkeypatch):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []
    for command in cli.COMMANDS:
        monkeypatch.setattr(command, "run", lambda args: 0)
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith(("risk-rl ", "./run ")) and not line.startswith("./run test"):
            assert cli.main(shlex.split(line, comments=True)[1:]) == 0
