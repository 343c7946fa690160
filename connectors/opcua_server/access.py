"""Who may connect, and what they may do: read."""

import hmac
import logging
from collections import deque
from pathlib import Path
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import SimpleRoleRuleset, User, UserRole
from asyncua.server.internal_server import InternalServer
from asyncua.server.user_managers import UserManager
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes

from connectors.opcua import certificates, trust
from connectors.opcua.settings import bare_fingerprint
from connectors.opcua_server.settings import OpcuaServerSettings
from pipeline.errors import UserError

_CHANGES = (
    ObjectIds.WriteRequest_Encoding_DefaultBinary,
    ObjectIds.CallRequest_Encoding_DefaultBinary,
)

log = logging.getLogger(__name__)


class ReadOnly(SimpleRoleRuleset):
    def check_validity(self, user: User, action_type_id: ua.NodeId, body: object) -> bool:
        allowed = super().check_validity(user, action_type_id, body)  # type: ignore[no-untyped-call]
        return bool(allowed) and action_type_id.Identifier not in _CHANGES


class GuardedServer(InternalServer):
    """Closes two doors that asyncua leaves open to a client that has not been admitted."""

    def lookup_external_session(self, auth_token: ua.NodeId) -> None:
        """It would hand a session to any channel that names its token, which is a small counter."""

    def register_server(self, server: Any, conf: Any = None) -> None:
        raise ServiceError(StatusCodes.BadServiceUnsupported)


class Doorman(UserManager):
    """Judges the certificate that secures the channel, whose key the client has proved it holds.

    asyncua always offers an open channel, for discovery. That has no certificate, so no session.
    """

    def __init__(self, settings: OpcuaServerSettings, folder: Path) -> None:
        self._settings = settings
        self._password = settings.password.reveal() if settings.password else None
        self._pinned = {bare_fingerprint(pin) for pin in settings.fingerprints}
        self._trusted, self._rejected = folder / "trusted", folder / "rejected"
        self._told: deque[str] = deque(maxlen=100)

    def get_user(
        self,
        iserver: InternalServer,
        username: str | None = None,
        password: str | None = None,
        certificate: Any = None,
    ) -> User | None:
        try:
            refusal = self._doubt(certificate) or self._wrong_login(username, password)
        except UserError as error:
            refusal = str(error)
        if refusal is None:
            return User(UserRole.User, username)
        if refusal not in self._told:  # clients retry for ever
            self._told.append(refusal)
            log.warning("The OPC UA server refused a client: %s.", refusal)
        return None

    def _doubt(self, chain: bytes | None) -> str | None:
        if self._settings.security == "none":
            return None
        if not chain:
            return "it used no security. Set it to SignAndEncrypt"
        certificate = certificates.leading_certificate(chain)
        if bare_fingerprint(certificates.fingerprint(certificate)) in self._pinned:
            return None
        require_crl = self._settings.require_crl
        if not (doubt := trust.doubt_about(certificate, self._trusted, None, require_crl)):
            return None
        cure = "add that fingerprint to opcua_server.fingerprints"
        if copy := trust.keep_rejected(certificate, self._rejected, self._trusted):
            cure += f", or move {copy} into {self._trusted}"
        return f"its certificate {doubt}: {certificates.describe(certificate)}. To admit it, {cure}"

    def _wrong_login(self, username: str | None, password: str | None) -> str | None:
        if self._password is None:
            return None
        matches = hmac.compare_digest((password or "").encode(), self._password.encode())
        return None if matches and username == self._settings.username else "its login is wrong"
