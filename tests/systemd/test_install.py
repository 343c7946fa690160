"""The install script, in a scratch root, on a tiny project that needs no package index."""

import ensurepip
import fcntl
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import program

SYSTEMD = Path(__file__).parents[2] / "systemd"
BACKEND = '''
import pathlib, zipfile

METADATA = "Metadata-Version: 2.1\\nName: tagwarden\\nVersion: "
PROGRAM = """
import os, sys
def main():
    print("tagwarden VERSION", flush=True)
    if "compile" in sys.argv:
        os.mkdir(os.environ["NUMBA_CACHE_DIR"])
    if "run" in sys.argv:
        sys.stdin.read()
    if "report" in sys.argv:
        import jinja2
    sys.exit(2 * ("check" in sys.argv and "wrong" in open(sys.argv[-1]).read()))
"""

def build_wheel(folder, config_settings=None, metadata_directory=None):
    version = pathlib.Path("version").read_text()
    name, info = f"tagwarden-{version}-py3-none-any.whl", f"tagwarden-{version}.dist-info/"
    with zipfile.ZipFile(pathlib.Path(folder, name), "w") as wheel:
        wheel.writestr("tiny.py", PROGRAM.replace("VERSION", version))
        wheel.writestr(info + "METADATA", METADATA + version + "\\nRequires-Dist: jinja2>=3")
        wheel.writestr(info + "WHEEL", "Wheel-Version: 1.0\\nRoot-Is-Purelib: true")
        wheel.writestr(info + "entry_points.txt", "[console_scripts]\\ntagwarden = tiny:main")
        wheel.writestr(info + "RECORD", "")
    return name
'''


def run(*command, expect=0):
    pip = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(Path(ensurepip.__file__).parent / "_bundled")}
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | pip)
    assert done.returncode == expect, done.stdout + done.stderr
    return done.stdout + done.stderr


def script(folder, *arguments, expect=0):
    return run("sh", folder / "install.sh", *arguments, "--python", sys.executable, expect=expect)


def make_bundle(folder, version):
    project = folder / f"project {version}"
    shutil.copytree(SYSTEMD, project / "systemd")
    (project / "version").write_text(version)
    (project / "backend.py").write_text(BACKEND)
    (project / "pyproject.toml").write_text(
        '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n'
    )
    script(project / "systemd", "bundle", bundle := folder / f"bundle {version}", "--lean")
    return bundle


def test_install_upgrade_and_remove_keep_config_and_state(tmp_path):
    program("systemd-sysusers")
    (root := tmp_path / "root").mkdir()
    old, new = make_bundle(tmp_path, "1.0"), make_bundle(tmp_path, "2.0")
    command, config = root / "usr/local/bin/tagwarden", root / "etc/tagwarden/config.toml"

    assert "tagwarden init" in script(old, "install", "--root", root)
    assert run(command) == "tagwarden 1.0\n"
    assert "jinja2" in run(command, "report", expect=1)  # which a lean bundle leaves out
    assert "tagwarden:" in (root / "etc/passwd").read_text()
    (config.parent / "state" / "learned").write_text("a year")
    assert (root / "var/lib/tagwarden/learned").exists()

    config.write_text("wrong")
    assert "nothing was changed" in script(new, "install", "--root", root, expect=2)
    assert run(command) == "tagwarden 1.0\n"
    config.write_text("right")
    busy = os.open(root / "opt/tagwarden", os.O_RDONLY)
    fcntl.flock(busy, fcntl.LOCK_EX)
    for action in ("install", "remove"):
        assert "under way" in script(new, action, "--root", root, expect=2)
    os.close(busy)

    first = command.resolve()
    with subprocess.Popen([command, "run"], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as agent:
        agent.stdout.readline()
        script(new, "upgrade", "--root", root)
        assert first.exists()
    assert run(command) == "tagwarden 2.0\n"
    script(new, "upgrade", "--root", root)
    assert len(list((root / "opt/tagwarden/releases").iterdir())) == 1
    unit = (root / "etc/systemd/system/tagwarden.service").read_text()
    (kernels,) = (root / "var/cache/tagwarden").iterdir()
    assert f"NUMBA_CACHE_DIR=/{kernels.relative_to(root)}\n" in unit
    assert (root / re.search(r"^ExecStart=/(\S+)", unit, re.MULTILINE)[1]).samefile(command)

    script(new, "build", image := tmp_path / "image")
    assert (image / "kernels").is_dir()
    assert run(image / "bin/tagwarden") == "tagwarden 2.0\n"

    script(new, "remove", "--root", root)
    left = {str(path.relative_to(root)) for path in root.rglob("tagwarden*")}
    assert left == {"etc/tagwarden", "var/lib/tagwarden"}
    assert (config.read_text(), (config.parent / "state/learned").read_text()) == (
        "right",
        "a year",
    )
    script(new, "remove", "--purge", "--root", root)
    assert not list(root.rglob("tagwarden*"))


def test_mistakes_are_refused_before_anything_is_written(tmp_path):
    assert "does not take" in script(SYSTEMD, "install", "--root", tmp_path, "--purge", expect=2)
    assert "exists already" in script(SYSTEMD, "bundle", tmp_path, expect=2)
    too_old = ("install", "--root", tmp_path, "--python", tmp_path / "python2")
    assert "Python 3.11" in run("sh", SYSTEMD / "install.sh", *too_old, expect=2)
    assert not list(tmp_path.iterdir())


@pytest.fixture
def analyze():
    return program("systemd-analyze")


def test_the_unit_is_well_confined(analyze):
    report = run(analyze, "security", "--offline=true", SYSTEMD / "tagwarden.service")
    assert float(re.search(r"exposure level for \S+ ([\d.]+)", report)[1]) <= 2.5


def test_systemd_understands_every_line(analyze, tmp_path):
    text = (SYSTEMD / "tagwarden.service").read_text()
    unit = tmp_path / "tagwarden.service"
    unit.write_text(re.sub(r"/opt/\S+|/bin/kill", program("true"), text))
    assert "tagwarden.service" not in run(analyze, "verify", "--recursive-errors=no", unit)
