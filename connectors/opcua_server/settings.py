"""The [opcua_server] table."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from connectors.opcua.settings import REQUIRE_CRL, bare_fingerprint
from connectors.secrets import Secret


class OpcuaServerSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Serve the validated values over OPC UA, read-only."""

    host: Annotated[str, Meta(min_length=1, description="The address to listen on.")] = "127.0.0.1"
    port: Annotated[int, Meta(ge=1, le=65535, description="The port to listen on.")] = 4841
    names: Annotated[
        tuple[Annotated[str, Meta(pattern=r"^[A-Za-z0-9_.:-]+\Z")], ...],
        Meta(description="Other names or addresses that clients use, for its certificate."),
    ] = ()
    security: Annotated[
        Literal["encrypt", "none"],
        Meta(description="encrypt admits only clients with trusted certificates; none, anyone."),
    ] = "encrypt"
    fingerprints: Annotated[
        tuple[str, ...],
        Meta(description="SHA-256 fingerprints of trusted clients, besides the trust folder."),
    ] = ()
    require_crl: Annotated[bool, Meta(description=REQUIRE_CRL)] | None = None
    username: Annotated[str, Meta(min_length=1, description="Ask clients to log in.")] | None = None
    password: Annotated[Secret, Meta(description="Where their password is kept.")] | None = None

    def problems(self) -> list[str]:
        """Mistakes that no single key shows."""
        found = []
        if (self.username is None) != (self.password is None):
            found.append("opcua_server.username and opcua_server.password go together")
        if self.username and self.security == "none":
            found.append('opcua_server.username needs security = "encrypt", to guard the password')
        if self.fingerprints and self.security == "none":
            found.append('opcua_server.fingerprints protects nothing with security = "none"')
        if any(len(bare_fingerprint(pin)) != 64 for pin in self.fingerprints):
            found.append("opcua_server.fingerprints takes SHA-256 fingerprints, of 64 hex digits")
        return found
