"""The task that owns the OPC UA server."""

import asyncio
import logging
from collections import deque
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from asyncua import ua
from asyncua.common.callback import CallbackType
from asyncua.server.server import Server
from asyncua.ua.uaprotocol_auto import DataChangeFilter

from connectors.opcua import certificates
from connectors.opcua_server.access import Doorman, GuardedServer, ReadOnly
from connectors.opcua_server.addresses import addresses_of
from connectors.opcua_server.settings import OpcuaServerSettings
from connectors.opcua_server.space import Space
from connectors.readings import Descriptions, Frame, Layout
from pipeline.errors import UserError

NAMESPACE = "urn:tagwarden"
MOST_TAGS = 20_000
MOST_CONNECTIONS = 100
FRAMES_BEHIND = 10  # per asset; past that, subscribers miss the oldest
_ENCRYPTED = [
    ua.SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
    ua.SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
    ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
]

log = logging.getLogger(__name__)


class ValueServer:
    def __init__(
        self,
        settings: OpcuaServerSettings,
        layout: Layout,
        folder: Path,
        descriptions: Descriptions | None = None,
    ) -> None:
        """`folder` holds the server's own certificate, and the trusted and rejected ones."""
        if (tags := sum(map(len, layout.values()))) > MOST_TAGS:
            raise UserError(
                f"The OPC UA server takes {MOST_TAGS:,} tags and KPIs at most, and there are "
                f"{tags:,}. Share the assets between agents with `tagwarden run --assets`."
            )
        self._settings, self._layout, self._folder = settings, layout, folder
        self._descriptions = descriptions or {}
        self._doorman = Doorman(settings, folder)
        host = f"[{settings.host}]" if ":" in settings.host else settings.host
        self._url = f"opc.tcp://{host}:{settings.port}"
        self._frames: deque[tuple[str, Frame]] = deque(maxlen=FRAMES_BEHIND * len(layout))
        self._news = asyncio.Event()

    def show(self, asset: str, frame: Frame) -> None:
        self._frames.append((asset, frame))
        self._news.set()

    async def run(self) -> None:
        """Serve until cancelled. Raises `UserError` if it can't listen."""
        server = await self._prepare()
        namespace = await server.register_namespace(NAMESPACE)
        space = await asyncio.to_thread(
            Space, server.iserver.aspace, namespace, self._layout, self._descriptions
        )
        try:
            await server.start()
        except (OSError, UnicodeError) as error:
            raise UserError(
                f"The OPC UA server can't listen on {self._url} ({error}). "
                "Set another opcua_server.port or opcua_server.host."
            ) from error
        log.info("Serving OPC UA on %s, with security %r.", self._url, self._settings.security)
        try:
            while True:
                await self._news.wait()
                self._news.clear()
                while self._frames:
                    await space.show(*self._frames.popleft())
                    await asyncio.sleep(0)
        finally:
            await server.stop()

    async def _prepare(self) -> Server:
        settings, server = self._settings, Server(GuardedServer(user_manager=self._doorman))
        server.name = server.manufacturer_name = name = "Tagwarden"
        server.product_uri, server.application_type = NAMESPACE, ua.ApplicationType.Server
        server.iserver.max_connections = MOST_CONNECTIONS
        await server.init()
        await server.set_build_info(
            NAMESPACE, name, name, version("tagwarden"), "", datetime.now(UTC)
        )
        server.set_endpoint(self._url)
        server.socket_address = (settings.host, settings.port)
        login = ua.UserNameIdentityToken if settings.username else ua.AnonymousIdentityToken
        server.set_identity_tokens([login])
        policies = [ua.SecurityPolicyType.NoSecurity] if settings.security == "none" else _ENCRYPTED
        server.set_security_policy(policies, ReadOnly())  # type: ignore[no-untyped-call]
        await self._identify(server)
        for event in (CallbackType.ItemSubscriptionCreated, CallbackType.ItemSubscriptionModified):
            server.subscribe_server_callback(event, _drop_deadbands)
        return server

    async def _identify(self, server: Server) -> None:
        own, names = self._folder / "own", addresses_of(self._settings)
        identity = await asyncio.to_thread(
            certificates.own_identity, own, "tagwarden-server", names
        )
        await server.set_application_uri(identity.uri)
        if self._settings.security == "none":
            return
        server.iserver.certificate, server.iserver.private_key = identity.certificate, identity.key
        log.info(
            "The OPC UA server's certificate: %s.", certificates.describe(identity.certificate)
        )
        # It is never replaced unasked, since clients have been told to trust it.
        if unnamed := sorted(set(names) - certificates.hosts(identity.certificate)):
            log.warning(
                "It does not name %s, so a client that connects there may refuse it. "
                "Remove %s and restart to make a new one.",
                ", ".join(unnamed),
                own,
            )
        if warning := certificates.expiry_warning(str(identity.path), identity.certificate):
            log.warning("%s. Remove its folder and restart to make a new one.", warning)


def _drop_deadbands(event: Any, _: object) -> None:
    """Send every change. asyncua's deadband would hide a slow drift, and a change of status."""
    request = event.request_params
    for item in getattr(request, "ItemsToCreate", None) or getattr(request, "ItemsToModify", ()):
        if isinstance(wanted := item.RequestedParameters.Filter, DataChangeFilter):
            wanted.DeadbandType = ua.UInt32(ua.DeadbandType.None_)
