#!/usr/bin/env python3
"""Run Tagwarden or its tests from a checkout, with nothing but Python installed.

python3 dev.py demo    any `tagwarden` command, with its options
python3 dev.py test    the tests, with any pytest options
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def install(extras: str) -> None:
    """Install the checkout into .venv, unless the same requirements are there already."""
    stamp = ENVIRONMENT / f"installed{extras}"
    wanted = (ROOT / "pyproject.toml").read_bytes()
    if stamp.exists() and stamp.read_bytes() == wanted:
        return
    print(f"Installing into {ENVIRONMENT}; this takes a minute or two, once.", flush=True)
    if not any(PYTHON.parent.glob("pip*")):
        venv.create(ENVIRONMENT, with_pip=True)
    pip = [str(PYTHON), "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    if subprocess.run([*pip, "--editable", f".{extras}"], cwd=ROOT, check=False).returncode:
        sys.exit("The install failed; pip's message above says why.")
    stamp.write_bytes(wanted)


def main(words: list[str]) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036 - any Python can start this script
        sys.exit("Tagwarden needs Python 3.11 or later.")
    if words[:1] == ["test"]:
        install("[test]")
        os.chdir(ROOT)
        command = ["pytest", "--numprocesses=auto", "--dist=loadfile", *words[1:]]
    else:
        install("")
        command = ["agent", *words]
    os.execv(PYTHON, [str(PYTHON), "-m", *command])


if __name__ == "__main__":
    main(sys.argv[1:])
