"""What differs between shells: wildcards, and the quotes in a command that we print."""

import glob
import re
import shlex
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path


def expanded(names: Iterable[str]) -> list[str]:
    """Windows hands wildcards to the program. A pattern stays if it is a file, or matches none."""
    found = []
    for name in names:
        is_pattern = re.search(r"[*?[]", name) and not Path(name).exists()
        found += (is_pattern and sorted(glob.glob(name))) or [name]
    return found


def command(*words: object) -> str:
    """A line to paste into this system's shell: cmd and PowerShell on Windows."""
    return " ".join(map(_quoted, map(str, words)))


def own_command(*words: object) -> str:
    """It starts as this process did, because `risk-rl` may not be on the path."""
    is_module = Path(sys.argv[0]).parts[-2:] == ("risk_rl", "__main__.py")
    return command(*(("python", "-m", "risk_rl") if is_module else ("risk-rl",)), *words)


def _quoted(word: str) -> str:
    if sys.platform != "win32":
        return shlex.quote(word)
    if re.fullmatch(r"[\w.:=+/\\-]+", word):
        return word
    # The space makes it quote the word, whatever else is in it.
    return subprocess.list2cmdline([f" {word}"]).replace(" ", "", 1)
