"""One session with a server, built from asyncua's parts.

asyncua's own watchdog and reconnection stay off: the first drops slow links, and the second would
compete with the source's loop.
"""

import asyncio
import logging
import struct
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

from asyncua import ua
from asyncua.client.client import Client
from asyncua.client.ua_client import UASocketProtocol
from asyncua.common.utils import Buffer
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.ua_binary import nodeid_from_binary, struct_from_binary
from asyncua.ua.uaerrors import BadTooManyOperations, UaError, UaStatusCodeError
from cryptography.exceptions import InvalidSignature

from connectors.link import describe_os_error, host_and_port
from connectors.opcua import asyncua_internals, certificates
from connectors.opcua.security import Terms, agree_terms, password_policies
from connectors.opcua.settings import DEFAULT_PORT, OpcUaSettings
from connectors.tasks import running, together, within
from pipeline.errors import UserError

# asyncua repeats at every attempt what we report once, and at debug level it prints passwords.
for _name in ("asyncua.client", "asyncua.uaprotocol"):
    logging.getLogger(_name).setLevel(logging.CRITICAL + 1)

SESSION_LIFETIME = 30.0  # how long a killed agent holds one of the server's slots
CHANNEL_LIFETIME = 3600.0
PARTING = 1.0  # how long a stop waits for the server, at each of two steps

TOO_LARGE = frozenset(
    {
        StatusCodes.BadTooManyOperations,
        StatusCodes.BadRequestTooLarge,
        StatusCodes.BadResponseTooLarge,
        StatusCodes.BadEncodingLimitsExceeded,
        StatusCodes.BadTcpMessageTooLarge,
    }
)
MALFORMED = (UaError, struct.error, ValueError, TypeError, OverflowError, RecursionError)
FAILURES = (OSError, InvalidSignature, *MALFORMED)
_LOGIN_REFUSALS = ("BadUserAccessDenied", "BadIdentityToken", "BadUserSignatureInvalid")
_CERTIFICATE_REFUSALS = ("BadCertificate", "BadSecurityChecksFailed")
_DISCOVERY = "/discovery"

_Item = TypeVar("_Item")
_Response = TypeVar("_Response")


class LoginRefused(UserError):
    """Retried slowly, since servers lock accounts."""


class CertificateRefused(UserError):
    """The server has yet to trust the agent."""

    def __init__(self, message: str, status: str) -> None:
        super().__init__(message)
        self.status = status


@asynccontextmanager
async def connect(settings: OpcUaSettings, state_dir: Path) -> AsyncIterator["Session"]:
    """Any failure of the link, inside the block too, becomes a `UserError` with its cure."""
    session = Session(settings)
    try:
        await session.open(state_dir)
        yield session
    except FAILURES as error:
        raise session.explain(error) from error
    finally:
        await session.close()


def standard(identifier: int) -> ua.NodeId:
    return ua.NodeId(ua.Int32(identifier))


async def in_batches(
    call: Callable[[Sequence[_Item]], Awaitable[list[_Response]]], items: Sequence[_Item], most: int
) -> list[_Response]:
    """One result for each item, from calls that shrink until the server takes them."""
    results: list[_Response] = []
    while batch := items[len(results) : len(results) + most]:
        try:
            if len(answers := await call(batch)) != len(batch):
                raise BadTooManyOperations
            results += answers
        except UaStatusCodeError as error:
            if error.code not in TOO_LARGE or len(batch) == 1:
                raise
            most = len(batch) // 2
    return results


class Session:
    def __init__(self, settings: OpcUaSettings) -> None:
        self.settings = settings
        self.terms = Terms()
        self.where = "{}:{}".format(*host_and_port(settings.url, DEFAULT_PORT))
        self._active = False
        url = urlsplit(settings.url)
        if url.port is None:
            url = url._replace(netloc=f"{url.netloc.rstrip(':')}:{DEFAULT_PORT}")
        self._client = Client(url.geturl(), settings.timeout)
        self._client.name = self._client.description = "Tagwarden"
        self._client.application_uri = self._client.product_uri = "urn:tagwarden"
        self._client.session_timeout = int(1000 * max(SESSION_LIFETIME, 3 * settings.timeout))
        self._client.secure_channel_timeout = int(1000 * CHANNEL_LIFETIME)

    async def open(self, state_dir: Path) -> None:
        client, path = self._client, self._client.server_url.path
        endpoints = await self._discover()
        self.terms = await asyncio.to_thread(agree_terms, self.settings, state_dir, endpoints)
        password = self.settings.password.reveal() if self.settings.password else None
        if _is_discovery(path):  # the endpoint's path is taken, and still never its host
            path = urlsplit(self.terms.url).path
        if self.terms.own or path != client.server_url.path:
            await client.close_secure_channel()
            self._turn_to(path)
            if self.terms.own:
                client.application_uri = self.terms.own.uri
                client.security_policy = client.uaclient.security_policy = self.terms.policy
            await self._open_channel()
        async with running(self._log_in(password)) as (login,):
            try:
                await asyncio.shield(login)
            finally:
                # A session that is abandoned half made could not be closed.
                await asyncio.wait([login], timeout=PARTING)

    async def close(self) -> None:
        try:
            with suppress(*FAILURES):
                async with within(PARTING):
                    await self._client.uaclient.close_session(True)
                    await self._client.close_secure_channel()
        finally:
            self._hang_up()

    async def send(self, request: Any, patience: float = 0.0) -> Buffer:
        """Return the reply's undecoded body, past its header."""
        reply = await self._protocol.send_request(request, self.settings.timeout + patience)
        nodeid_from_binary(reply)
        struct_from_binary(ua.ResponseHeader, reply).ServiceResult.check()
        return reply

    async def call(self, request: Any, response_type: type[_Response]) -> _Response:
        response = struct_from_binary(response_type, await self._protocol.send_request(request))
        response.ResponseHeader.ServiceResult.check()  # type: ignore[attr-defined]
        return response

    async def server_value(self, identifier: int) -> Any:
        """One of the standard nodes, or None if this server lacks it."""
        (value,) = await self.attributes([standard(identifier)], AttributeIds.Value)
        return value

    async def show_life(self) -> None:
        await self.server_value(ObjectIds.Server_ServerStatus_State)

    async def clock(self) -> float:
        """The server's time, in seconds since 1970."""
        request, state = ua.ReadRequest(), standard(ObjectIds.Server_ServerStatus_State)
        request.Parameters.NodesToRead = [ua.ReadValueId(state, ua.UInt32(AttributeIds.Value))]
        return float(
            (await self.call(request, ua.ReadResponse)).ResponseHeader.Timestamp.timestamp()
        )

    async def attributes(self, nodes: Sequence[ua.NodeId], attribute: int) -> list[Any]:
        request = ua.ReadRequest()
        request.Parameters.NodesToRead = [ua.ReadValueId(n, ua.UInt32(attribute)) for n in nodes]
        results = (await self.call(request, ua.ReadResponse)).Results or []
        return [
            each.Value.Value
            if each.Value and not (each.StatusCode or ua.StatusCode()).is_bad()
            else None
            for each in results
        ]

    async def limit(self, identifier: int) -> int:
        """The most nodes for one request, given one of the server's operation limits."""
        advertised = await self.server_value(identifier)
        ours = self.settings.max_per_read
        return min(advertised, ours) if isinstance(advertised, int) and advertised > 0 else ours

    async def namespaces(self) -> list[str]:
        return list(await self.server_value(ObjectIds.Server_NamespaceArray) or ())

    async def keep_open(self) -> None:
        """Run for as long as the session is in use."""
        await together(self._renew_channel(), self._keep_session())

    def explain(self, error: Exception) -> UserError:
        where = self.where
        status = ua.StatusCode(error.code) if isinstance(error, UaStatusCodeError) else None
        name = status.name if status else ""
        if name.startswith(_LOGIN_REFUSALS) and not self._active:
            given = self.settings.username or self.settings.user_certificate
            login = f"the login of {given}" if given else "an anonymous login"
            return LoginRefused(
                f"{where} refused {login} ({name}): "
                "give a `username` and `password`, or a `user_certificate`, that it knows"
            )
        # Many servers just hang up on a certificate that they do not know.
        hung_up = isinstance(error, ConnectionError) and not isinstance(
            error, ConnectionRefusedError
        )
        refused = hung_up or name.startswith(_CERTIFICATE_REFUSALS)
        if refused and (own := self.terms.own) and not self._active:
            return CertificateRefused(
                f"{where} refused the agent's certificate ({name or 'it hung up'}). On the server, "
                f"trust {own.path}: {certificates.describe(own.certificate)}, URI {own.uri}",
                name or "it hung up",
            )
        if status:
            return UserError(f"{where} answered {name}: {status.doc}")
        if isinstance(error, OSError):
            return UserError(describe_os_error(where, error, self.settings.timeout))
        return UserError(f"{where} sent a reply that is not valid OPC UA: {error!r:.200}")

    @property
    def _protocol(self) -> UASocketProtocol:
        if (protocol := self._client.uaclient.protocol) is None:
            raise ConnectionError
        return protocol

    async def _discover(self) -> list[ua.EndpointDescription]:
        """Some servers, Ignition among them, allow an open channel only on a path of its own."""
        path = self._client.server_url.path
        try:
            return await self._endpoints()
        except (UaStatusCodeError, ConnectionError) as refusal:
            if _is_discovery(path) or isinstance(refusal, ConnectionRefusedError):
                raise
            self._turn_to(path.rstrip("/") + _DISCOVERY)
            try:
                return await self._endpoints()
            except FAILURES:
                raise refusal from None

    async def _endpoints(self) -> list[ua.EndpointDescription]:
        await self._open_channel()
        endpoints = await self._client.get_endpoints()
        return [each for each in endpoints if not _is_discovery(each.EndpointUrl)] or endpoints

    def _turn_to(self, path: str) -> None:
        self._hang_up()
        asyncua_internals.set_path(self._client, path)

    async def _open_channel(self) -> None:
        try:
            await self._client.connect_socket()
        finally:
            # On Python 3.11 this loses a cancellation that comes just as it finishes.
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError
        self._protocol.pre_request_hook = None
        await self._client.send_hello()
        asyncua_internals.keep_to_limits(self._protocol)
        await self._client.open_secure_channel()

    def _hang_up(self) -> None:
        if protocol := self._client.uaclient.protocol:
            protocol.on_connection_lost = None  # or it would be taken for the next socket's end
            if protocol.transport:
                protocol.transport.abort()  # a gentle close waits for ever on a swallowed link

    async def _log_in(self, password: str | None) -> None:
        user = self.terms.user
        if user:
            self._client.user_certificate = user.certificate
            self._client.user_private_key = user.key
        await self._client.create_session()
        if password is not None:
            safe = partial(password_policies, self.settings)
            asyncua_internals.choose_login_policies(self._client, safe)
        await self._client.activate_session(
            self.settings.username, password, user and user.certificate
        )
        self._active = True

    async def _renew_channel(self) -> None:
        while True:
            await asyncio.sleep(max(0.6 * self._client.secure_channel_timeout / 1000, 0.1))
            asyncua_internals.keep_token_young(self._protocol)
            await self._client.open_secure_channel(renew=True)
            self._protocol.revolve_security_token()

    async def _keep_session(self) -> None:
        """Keeps the session when polls are far apart, and finds a dead link between them."""
        lifetime = min(self._client.session_timeout / 1000, SESSION_LIFETIME)
        while True:
            await asyncio.sleep(max(lifetime / 3, 0.1))
            await self.show_life()


def _is_discovery(url: str | None) -> bool:
    return (url or "").rstrip("/").lower().endswith(_DISCOVERY)
