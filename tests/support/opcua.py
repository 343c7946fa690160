"""An asyncua server on loopback, with the faults that real ones have."""

import asyncio
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime

from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.uaprocessor import UaProcessor

from connectors.opcua.certificates import own_identity
from connectors.opcua.settings import OpcUaAddress, OpcUaSettings
from tests.support import free_port

URI = "urn:plant"
PASSWORD = "s3cret-Pässword"
SECURED = [
    ua.SecurityPolicyType.Basic256Sha256_Sign,
    ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
    ua.SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
    ua.SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
]


def unsecured(port, **keys):
    return OpcUaSettings(url=f"opc.tcp://127.0.0.1:{port}", security="none", **keys)


def nodes(*names):
    return [OpcUaAddress(node=f"nsu={URI};s={name}") for name in names]


def moment(seconds):
    return datetime.fromtimestamp(seconds, UTC)


def answer_out_of_turn(monkeypatch, delay):
    """As a gateway does with reads. `delay(request)` is in seconds, or None for no answer."""
    process, tasks = UaProcessor._process_message, set()

    async def later(seconds, *request):
        await asyncio.sleep(seconds)
        with suppress(Exception):  # the client may have gone
            await process(*request)

    async def out_of_turn(self, kind, header, sequence, body):
        if kind != ua.ReadRequest().TypeId or (seconds := delay(bytes(body))) == 0:
            return await process(self, kind, header, sequence, body)
        if seconds:
            tasks.add(asyncio.create_task(later(seconds, self, kind, header, sequence, body)))
        return True

    monkeypatch.setattr(UaProcessor, "_process_message", out_of_turn)


class Plant:
    def __init__(self):
        self.server = Server(user_manager=self)
        self.port = free_port()
        self.url = f"opc.tcp://127.0.0.1:{self.port}"
        self.identity = None
        self.namespace = None
        self.reset()

    def reset(self):
        self.read_sizes = []
        self.on_read = lambda results: results
        self.admits = lambda certificate: True
        self.logins = []
        self.full = False

    @property
    def sessions(self):
        return len(self.server.iserver._external_sessions)

    def node_id(self, name):
        return ua.NodeId(name, self.namespace)

    async def add(self, name, value, kind=None, parent=None):
        parent = parent or self.server.nodes.objects
        label = ua.QualifiedName(str(name), self.namespace)
        return await parent.add_variable(self.node_id(name), label, ua.Variant(value, kind))

    async def set(self, name, value, status=0, time=None):
        """Stored as it is: a write would drop the number beside a bad status."""
        sample = ua.DataValue(ua.Variant(value), ua.StatusCode(status), SourceTimestamp=time)
        attribute = self.server.iserver.aspace[self.node_id(name)].attributes[ua.AttributeIds.Value]
        attribute.value = sample
        for handle, callback in list(attribute.datachange_callbacks.items()):
            await callback(handle, sample)

    def report(self, state=0, level=255):
        """What the server says of its own health."""
        for node, value in [
            (ua.ObjectIds.Server_ServerStatus_State, ua.Variant(state, ua.VariantType.Int32)),
            (ua.ObjectIds.Server_ServiceLevel, ua.Variant(level, ua.VariantType.Byte)),
        ]:
            attribute = self.server.iserver.aspace[ua.NodeId(node)].attributes[
                ua.AttributeIds.Value
            ]
            attribute.value, attribute.value_callback = ua.DataValue(value), None

    def keep_history(self, samples, page=10_000):
        """`samples(name, start, end)` gives (time, value, status) in order. Served as asyncua's
        own stores serve it: with no bounds, and cut at the number asked for without a word."""

        async def read(node, start, end, most):
            span = sorted((start.timestamp(), end.timestamp()))
            found = samples(node.Identifier, *span)[:: 1 if start < end else -1][: most or None]
            values = [
                ua.DataValue(ua.Variant(value), ua.StatusCode(status), SourceTimestamp=moment(at))
                for at, value, status in found[: page + 1]
            ]
            return values[:page], values[page].SourceTimestamp if values[page:] else None

        self.server.iserver.history_manager.storage.read_node_history = read

    async def delete(self, name):
        await self.server.delete_nodes([self.server.get_node(self.node_id(name))])

    def get_user(self, _server, username=None, password=None, certificate=None):
        self.logins.append(username or certificate)
        if self.full:
            raise ServiceError(ua.StatusCodes.BadTooManySessions)
        known = username is None or (username, password) == ("reader", PASSWORD)
        return User(role=UserRole.User) if known else None

    async def check_client(self, certificate, description):
        if not self.admits(certificate):
            raise ServiceError(ua.StatusCodes.BadSecurityChecksFailed)

    def watch_reads(self):
        service = self.server.iserver.attribute_service
        read = service.read

        def watched(parameters):
            if parameters.NodesToRead[0].NodeId.NamespaceIndex == 0:
                return read(parameters)
            self.read_sizes.append(len(parameters.NodesToRead))
            return self.on_read(read(parameters))

        service.read = watched


@asynccontextmanager
async def serve(pki=None, namespaces=(URI,), advertised=None):
    """Secured as well as open if `pki` names a folder for its certificate."""
    plant = Plant()
    server = plant.server
    await server.init()
    server.disable_clock()
    server.set_endpoint(advertised or plant.url)
    server.socket_address = ("127.0.0.1", plant.port)
    server.set_match_discovery_endpoint_url(not advertised)
    server.set_match_discovery_client_ip(not advertised)
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity, *(SECURED if pki else [])])
    if pki:
        plant.identity = own_identity(pki, "server")
        await server.set_application_uri(plant.identity.uri)
        server.iserver.certificate = plant.identity.certificate
        server.iserver.private_key = plant.identity.key
        server.set_certificate_validator(plant.check_client)
    for uri in namespaces:
        index = await server.register_namespace(uri)
        if uri == URI:
            plant.namespace = index
    plant.watch_reads()
    async with server:
        yield plant
