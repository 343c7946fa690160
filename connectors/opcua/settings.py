"""An OPC UA source and the address of one of its tags."""

import re
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct

from connectors.link import LinkSettings, Remark, host_and_port
from connectors.opcua.nodes import NodeName
from connectors.secrets import Secret

SCHEME = "opc.tcp"
DEFAULT_PORT = 4840

Security = Literal["sign_and_encrypt", "sign", "none"]
Policy = Literal["Aes256Sha256RsaPss", "Aes128Sha256RsaOaep", "Basic256Sha256"]


class OpcUaSettings(LinkSettings, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A source whose URL is `opc.tcp://HOST:PORT`."""

    mode: Annotated[
        Literal["poll", "subscribe"],
        Meta(description="Read every tag each period, or have the server report changes."),
    ] = "poll"
    timeout: Annotated[
        float,
        Meta(gt=0, le=600, description="Seconds to wait for a reply before the link is lost."),
    ] = 5.0
    max_per_read: Annotated[
        int,
        Meta(ge=1, le=100_000, description="Most nodes in a request; the server may lower it."),
    ] = 5000
    security: Annotated[Security, Meta(description="How messages are protected.")] = (
        "sign_and_encrypt"
    )
    policy: Annotated[Policy, Meta(description="The server's strongest if left out.")] | None = None
    fingerprint: (
        Annotated[str, Meta(description="SHA-256 of the one server certificate to trust.")] | None
    ) = None
    trust_dir: (
        Annotated[
            Path,
            Meta(
                description="Trusted server and CA certificates, and revocation lists; "
                "pki/trusted in the state folder if left out. Unused with `fingerprint`."
            ),
        ]
        | None
    ) = None
    certificate: (
        Annotated[Path, Meta(description="The agent's certificate; it makes one if left out.")]
        | None
    ) = None
    private_key: Annotated[Path, Meta(description="The key of `certificate`.")] | None = None
    username: Annotated[str, Meta(description="Log in as this user.")] | None = None
    password: Annotated[Secret, Meta(description="Where the user's password is.")] | None = None
    user_certificate: Annotated[Path, Meta(description="Log in with this certificate.")] | None = (
        None
    )
    user_key: Annotated[Path, Meta(description="The key of `user_certificate`.")] | None = None
    key_password: (
        Annotated[Secret, Meta(description="Where the password of encrypted keys is.")] | None
    ) = None

    def remarks(self) -> list[Remark]:
        found = []
        try:
            host_and_port(self.url, DEFAULT_PORT)
        except ValueError as error:
            found.append(Remark("url", str(error)))
        for pair in _PAIRS:
            for given, needed in (pair, pair[::-1]):
                if getattr(self, given) is not None and getattr(self, needed) is None:
                    found.append(Remark(given, f"`{given}` needs `{needed}` beside it"))
        if self.username is not None and self.user_certificate is not None:
            found.append(Remark("username", "log in by password or by certificate, not both"))
        if self.fingerprint is not None and len(bare_fingerprint(self.fingerprint)) != 64:
            found.append(Remark("fingerprint", "give the 64 hex digits of a SHA-256 fingerprint"))
        return found + (self._unsecured_remarks() if self.security == "none" else [])

    def _unsecured_remarks(self) -> list[Remark]:
        found = [
            Remark(key, f'`{key}` protects nothing with security = "none": remove one of them')
            for key in ("fingerprint", "trust_dir", "policy")
            if getattr(self, key) is not None
        ]
        if self.password is not None:
            text = 'with security = "none", anyone on the network may learn the password'
            found.append(Remark("password", text, warning=True))
        return found


_PAIRS = (
    ("username", "password"),
    ("certificate", "private_key"),
    ("user_certificate", "user_key"),
)


def bare_fingerprint(text: str) -> str:
    """Hex digits alone, however the tool that showed them set them out."""
    return re.sub(r"[^0-9a-f]", "", text.lower().rpartition("=")[2].removeprefix("sha256"))


class OpcUaAddress(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The keys of a tag that is read over OPC UA."""

    node: Annotated[str, Meta(description='Node id: "ns=2;s=FT101" or "nsu=urn:plant;s=FT101".')]
    index: (
        Annotated[int, Meta(ge=0, description="The element to take from an array, from 0.")] | None
    ) = None

    def remarks(self) -> list[Remark]:
        try:
            NodeName.parse(self.node)
        except ValueError as error:
            return [Remark("node", str(error))]
        return []

    def __str__(self) -> str:
        return self.node if self.index is None else f"{self.node} [{self.index}]"
