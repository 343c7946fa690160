"""Output files: never one of the inputs, and never left half written."""

import os
import signal
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from pipeline.errors import UserError

Paths = Mapping[str, Path | None]


def check_outputs(outputs: Paths, inputs: Paths) -> None:
    """Refuse before the work starts. Each path is given under the option or role that names it."""
    taken = {role: path for role, path in inputs.items() if path}
    for option, path in outputs.items():
        if path is None:
            continue
        try:
            reason = _objection(path, taken)
        except (OSError, RuntimeError) as error:
            reason = str(error)
        if reason:
            raise UserError(f"can't write {path}: {reason}. Give {option} another path.")
        taken[f"given to {option}"] = path


def _objection(path: Path, taken: dict[str, Path]) -> str:
    if path.is_dir():
        return "it is a folder"
    if path.exists() and not path.is_file():
        return ""
    for role, other in taken.items():
        same = path.exists() and other.exists() and path.samefile(other)
        if same or path.resolve() == other.resolve():
            return f"it is also {role}"
    folder = path.resolve().parent
    if not folder.is_dir():
        return f"there is no folder {folder}"
    if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        return "permission denied"
    return ""


@contextmanager
def writing() -> Iterator[None]:
    """Explain a full disk, and let SIGTERM clear partial files away as Ctrl-C does."""
    usual = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        place = f" ({error.filename})" if error.filename else ""
        raise UserError(
            f"can't write the results: {error.strerror or error}{place}. Check the space beside "
            "the output and in the temporary folder (TMPDIR)."
        ) from error
    finally:
        signal.signal(signal.SIGTERM, usual)
