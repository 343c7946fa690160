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
    """All None for an anonymous session with no security."""

    policy: Any = None
    server: x509.Certificate | None = None
    own: Identity | None = None
    user: Identity | None = None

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
        return Terms(user=user)
    own = agent_identity(settings, state_dir)
    server = certificates.leading_certificate(endpoint.ServerCertificate or b"")
    if settings.fingerprint:
        trust.check_pin(server, settings.fingerprint)
    else:
        host, _ = host_and_port(settings.url, DEFAULT_PORT)
        pki = state_dir / "pki"
        trust.check_folder(server, host, settings.trust_dir or pki / "trusted", pki / "rejected")
    policy = _POLICIES[_policy_name(endpoint)]
    return Terms(policy(server, own.certificate, own.key, endpoint.SecurityMode), server, own, user)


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
