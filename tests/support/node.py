"""Running the Node.js peers in tests/interop."""

from pathlib import Path

from tests.support import absent, program

INTEROP = Path(__file__).resolve().parents[1] / "interop"


def node_command(script):
    if not (INTEROP / "node_modules" / "node-opcua").is_dir():
        absent("tests/interop/node_modules (run `npm install` there)")
    return [program("node"), str(INTEROP / script)]
