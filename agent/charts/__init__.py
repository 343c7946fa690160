"""What the live page and the report share: samples, figures, and the script and look of both."""

from importlib.util import find_spec
from pathlib import Path

STATIC = Path(__file__).with_name("static")


def plotly_script() -> Path:
    """The chart library inside Plotly's Python package, found without importing that."""
    package = find_spec("plotly")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("plotly")
    return Path(package.origin).with_name("package_data") / "plotly.min.js"
