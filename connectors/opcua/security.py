"""Who we are to a server, and on which terms we talk to it."""

from pathlib import Path
from typing import Any, NamedTuple, get_args

from asyncua import ua
from asyncua.crypto import security_policies
from cryptography import x509

from connectors.link import host_and_port
from connectors.opcua import certificates, trust
from connectors.opcua.certificates import Identity
from connectors.opcua.settings import DEFAULT_PORT, OpcUaSettings, Policy, Security
from pipeline.errors import UserError

_MODES: dict[Security, ua.MessageSecurityMode] = {  # strongest first
    "sign_and_encrypt": ua.MessageSecurityMode.SignAndEncrypt,
    "sign": ua.MessageSecurityMode.Sign,
    "none": ua.MessageSecurityMode.None_,
}
_POLICIES = {  # strongest first
    name: getattr(security_policies, f"SecurityPolicy{name}") for name in get_args(Policy)
}


class NotOffered(UserError):
    def __init__(self, message: str, best: Security | None) -> None:
        super().__init__(message)
        self.best = best  # the strongest that we share with the server


class Terms(NamedTuple):
    """None for whatever the session goes without."""

    policy: Any = None
    server: x509.Certificate | None = None
    own: Identity | None = None
    user: Identity | None = None
    url: str = ""  # as the endpoint gives it

    def expiry_warning(self) -> str | None:
        held = [(f"the certificate {i.path}", i.certificate) for i in (self.own, self.user) if i]
        if self.server:
            held.append(("the server's certificate", self.server))
        warnings = [text for each in held if (text := certificates.expiry_warning(*each))]
        return "; ".join(warnings) + ": renew it, and have it trusted again" if warnings else None


def agent_identity(settings: OpcUaSettings, state_dir: Path) -> Identity:
    if settings.certificate and settings.private_key:
        return certificates.load_identity(
            settings.certificate, settings.private_key, settings.key_password
        )
    return certificates.own_identity(state_dir / "pki" / "own")


def agree_terms(
    settings: OpcUaSettings, state_dir: Path, endpoints: list[ua.EndpointDescription]
) -> Terms:
    """Pick an endpoint's security, never its address, or raise `UserError`."""
    endpoint = _choose(settings, endpoints)
    user = None
    if settings.user_certificate and settings.user_key:
        user = certificates.load_identity(
            settings.user_certificate, settings.user_key, settings.key_password
        )
    if settings.security == "none":
        return Terms(user=user, url=endpoint.EndpointUrl or "")
    own = agent_identity(settings, state_dir)
    server = certificates.leading_certificate(endpoint.ServerCertificate or b"")
    if settings.fingerprint:
        trust.check_pin(server, settings.fingerprint)
    else:
        host, _ = host_and_port(settings.url, DEFAULT_PORT)
        pki = state_dir / "pki"
        folder = settings.trust_dir or pki / "trusted"
        trust.check_folder(server, host, folder, pki / "rejected", settings.require_crl)
    policy = _POLICIES[_policy_name(endpoint)](
        server, own.certificate, own.key, endpoint.SecurityMode
    )
    return Terms(policy, server, own, user, endpoint.EndpointUrl or "")


def password_policies(
    settings: OpcUaSettings, offered: list[ua.UserTokenPolicy]
) -> list[ua.UserTokenPolicy]:
    """The ways to send a password, those that hide it first. Raises `UserError`."""

    def in_clear(policy: ua.UserTokenPolicy) -> bool:
        uri = policy.SecurityPolicyUri  # if empty, it is the channel's
        return uri.endswith("#None") if uri else settings.security == "none"

    ways = sorted((p for p in offered if p.TokenType == ua.UserTokenType.UserName), key=in_clear)
    if settings.security == "sign" and ways and in_clear(ways[0]) and not settings.clear_password:
        raise UserError(
            "the server wants the password in clear, on a channel that is only signed. Use "
            'security = "sign_and_encrypt", or accept that with clear_password = true '
            "(for init, --clear-password)"
        )
    return ways


def _choose(
    settings: OpcUaSettings, endpoints: list[ua.EndpointDescription]
) -> ua.EndpointDescription:
    offers = {(each.SecurityMode, _policy_name(each)): each for each in endpoints}
    policies = [settings.policy] if settings.policy else list(_POLICIES)
    shared: dict[Security, ua.EndpointDescription] = {}
    for security, mode in _MODES.items():
        for policy in ["None"] if security == "none" else policies:
            if endpoint := offers.get((mode, policy)):
                shared.setdefault(security, endpoint)
    if settings.security in shared:
        return shared[settings.security]
    names = {mode: name for name, mode in _MODES.items()}
    listed = ", ".join(sorted(f"{names.get(mode)} ({policy})" for mode, policy in offers))
    raise NotOffered(
        f'the server does not offer security = "{settings.security}"'
        + ("" if settings.security == "none" else f" with {' or '.join(policies)}")
        + f". It offers {listed or 'nothing'}: change the server, or `security`",
        next(iter(shared), None),
    )


def _policy_name(endpoint: ua.EndpointDescription) -> str:
    return (endpoint.SecurityPolicyUri or "").rpartition("#")[2].replace("_", "")
