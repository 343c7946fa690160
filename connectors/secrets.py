"""Where a secret is kept. The secret itself is never held in settings, so it cannot be logged."""

import os
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct

from pipeline.errors import UserError

LONGEST_SECRET = 65536


class Secret(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A secret, named by exactly one of `env`, `file` and `credential`."""

    env: Annotated[str, Meta(description="An environment variable that holds it.")] | None = None
    file: Annotated[Path, Meta(description="A file that holds it.")] | None = None
    credential: Annotated[str, Meta(description="A systemd credential that holds it.")] | None = (
        None
    )

    def __post_init__(self) -> None:
        if sum(place is not None for place in (self.env, self.file, self.credential)) != 1:
            raise ValueError('name one place for the secret, such as { env = "PLANT_PASSWORD" }')

    def reveal(self) -> str:
        """Fetch the secret as it is now, or raise `UserError`."""
        if self.file is not None:
            return _read(self.file)
        if self.credential is not None:
            if not (folder := os.environ.get("CREDENTIALS_DIRECTORY")):
                raise UserError(
                    f"the credential {self.credential} exists only under systemd: "
                    f"add LoadCredential={self.credential}:PATH to the unit"
                )
            return _read(Path(folder, self.credential))
        if not (secret := os.environ.get(self.env or "")):
            raise UserError(f"the environment variable {self.env} is not set: set it to the secret")
        return secret


def _read(path: Path) -> str:
    try:
        with path.open(encoding="utf-8-sig") as file:
            text = file.read(LONGEST_SECRET + 1)
    except OSError as error:
        raise UserError(f"cannot read the secret in {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise UserError(f"{path} is not text: save the secret as UTF-8") from None
    if len(text) > LONGEST_SECRET or not (secret := text.rstrip("\r\n")):
        raise UserError(f"{path} must hold the secret and nothing else")
    return secret
