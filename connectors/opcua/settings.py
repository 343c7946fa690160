"""An OPC UA source and the address of one of its tags."""

import re
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

from connectors.link import LinkSettings, Remark, host_and_port
from connectors.opcua.nodes import NodeName, NodePath, field_steps
from connectors.secrets import Secret

SCHEME = "opc.tcp"
DEFAULT_PORT = 4840
REQUIRE_CRL = (
    "Refuse a certificate whose authority has no valid revocation list in the trust folder. "
    "If left out, only where it has one that is forged or out of date."
)

Security = Literal["sign_and_encrypt", "sign", "none"]
Policy = Literal["Aes256Sha256RsaPss", "Aes128Sha256RsaOaep", "Basic256Sha256"]


class OpcUaSettings(LinkSettings, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A source whose URL is `opc.tcp://HOST:PORT`."""

    redundant_urls: Annotated[
        tuple[str, ...], Meta(description="Other servers of a redundant set, with the same nodes.")
    ] = ()
    backfill: Annotated[
        float,
        Meta(
            ge=0,
            le=604_800,
            description="Most seconds of the server's history to read after a gap.",
        ),
    ] = 0.0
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
    redundant_fingerprints: Annotated[
        tuple[str, ...], Meta(description="The same for each of `redundant_urls`, in their order.")
    ] = ()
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
    require_crl: Annotated[bool, Meta(description=REQUIRE_CRL)] | None = None
    certificate: (
        Annotated[Path, Meta(description="The agent's certificate; it makes one if left out.")]
        | None
    ) = None
    private_key: Annotated[Path, Meta(description="The key of `certificate`.")] | None = None
    username: Annotated[str, Meta(description="Log in as this user.")] | None = None
    password: Annotated[Secret, Meta(description="Where the user's password is.")] | None = None
    clear_password: Annotated[
        bool, Meta(description="Send the password even if others on the network can read it.")
    ] = False
    user_certificate: Annotated[Path, Meta(description="Log in with this certificate.")] | None = (
        None
    )
    user_key: Annotated[Path, Meta(description="The key of `user_certificate`.")] | None = None
    key_password: (
        Annotated[Secret, Meta(description="Where the password of encrypted keys is.")] | None
    ) = None

    def servers(self) -> list["OpcUaSettings"]:
        """The settings for each server of the set."""
        pins = self.redundant_fingerprints or [self.fingerprint] * len(self.redundant_urls)
        others = zip(self.redundant_urls, pins, strict=True)
        return [self, *(replace(self, url=url, fingerprint=pin) for url, pin in others)]

    def remarks(self) -> list[Remark]:
        found = []
        for key, url in [("url", self.url), *(("redundant_urls", u) for u in self.redundant_urls)]:
            try:
                host_and_port(url, DEFAULT_PORT)
                if not url.lower().startswith(f"{SCHEME}://"):
                    raise ValueError(f"each must start with {SCHEME}://")
            except ValueError as error:
                found.append(Remark(key, str(error)))
        if len({self.url, *self.redundant_urls}) <= len(self.redundant_urls):
            found.append(Remark("redundant_urls", "a server is named twice: remove one"))
        digits = [len(bare_fingerprint(pin)) for pin in self.redundant_fingerprints]
        if digits and digits != [64] * len(self.redundant_urls):
            text = "give one SHA-256 fingerprint, of 64 hex digits, for each of `redundant_urls`"
            found.append(Remark("redundant_fingerprints", text))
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
            for key in ("fingerprint", "redundant_fingerprints", "trust_dir", "policy")
            if getattr(self, key) not in (None, ())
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

    node: (
        Annotated[str, Meta(description='Node id: "ns=2;s=FT101" or "nsu=urn:plant;s=FT101".')]
        | None
    ) = None
    path: (
        Annotated[
            str,
            Meta(description='In place of `node`, browse names from below Objects: "Plant/FT101".'),
        ]
        | None
    ) = None
    index: (
        Annotated[int, Meta(ge=0, description="The element to take from an array, from 0.")] | None
    ) = None
    field: (
        Annotated[str, Meta(description='The number to take from a structure: "Zones[2].PV".')]
        | None
    ) = None

    @property
    def target(self) -> NodeName | NodePath:
        return NodePath.parse(self.path or "") if self.node is None else NodeName.parse(self.node)

    @property
    def steps(self) -> tuple[str | int, ...]:
        """From the node's value to the number."""
        element = () if self.index is None else (self.index,)
        return element if self.field is None else (*element, *field_steps(self.field))

    def remarks(self) -> list[Remark]:
        if self.node is None and self.path is None:
            return [Remark("node", "the key `node` is missing: add it, or `path`")]
        if self.node is not None and self.path is not None:
            return [Remark("path", "give `node` or `path`, not both")]
        found = []
        for key, parse in (
            ("node", NodeName.parse),
            ("path", NodePath.parse),
            ("field", field_steps),
        ):
            try:
                if (text := getattr(self, key)) is not None:
                    parse(text)
            except ValueError as error:
                found.append(Remark(key, str(error)))
        return found

    def __str__(self) -> str:
        element = None if self.index is None else f"[{self.index}]"
        return " ".join(filter(None, (self.node or self.path, element, self.field)))
