"""A first visit to an OPC UA server: settle trust both ways, then browse.

At a terminal each step is a question. Without one, the error says what to add to the next run.
"""

import asyncio
import sys
from pathlib import Path

import typer
from msgspec.structs import replace

from agent.onboarding.selection import Selection
from agent.terminal import say
from connectors.history.account import some
from connectors.opcua.browse import Variable, browse
from connectors.opcua.certificates import fingerprint, thumbprint
from connectors.opcua.security import NotOffered, agent_identity
from connectors.opcua.session import CertificateRefused, LoginRefused, connect
from connectors.opcua.settings import OpcUaSettings
from connectors.opcua.trust import UntrustedServer
from connectors.tasks import running
from pipeline.errors import UserError

_RISKS = {"none": "read and forge", "sign": "read"}


def visit(
    settings: OpcUaSettings, state_dir: Path, selection: Selection | None
) -> tuple[OpcUaSettings, list[Variable]]:
    """The settings that worked, and the selected variables."""
    while True:
        try:
            return settings, asyncio.run(_browse(settings, state_dir, selection))
        except NotOffered as error:
            settings = _settle_security(settings, error)
        except UntrustedServer as error:
            if settings.fingerprint:
                raise UserError(
                    f"the server's certificate has the fingerprint {fingerprint(error.certificate)}"
                    ", which is not the one given. Look it up on the server's own console."
                ) from error
            settings = _trust_server(settings, error)
        except CertificateRefused as error:
            _have_agent_trusted(settings, state_dir, error)
        except LoginRefused as error:
            raise UserError(
                f"{error}. Here these are --username with --password-file or --password-env, "
                "and --user-certificate with --user-key."
            ) from error


async def _browse(
    settings: OpcUaSettings, state_dir: Path, selection: Selection | None
) -> list[Variable]:
    async with connect(settings, state_dir) as session, running(session.keep_open()):
        if selection is None:
            return []
        say([f"Connected to {settings.url}. Browsing..."])
        variables, unseen = await browse(session, selection.enters, selection.takes)
        if names := [f"/{'/'.join(place)} ({why})" for place, why in unseen.items()]:
            say([f"Left out what the server would not show below {some(names, 20)}"])
        return variables


def _settle_security(settings: OpcUaSettings, error: NotOffered) -> OpcUaSettings:
    if not error.best or settings.fingerprint:
        raise error
    say([f'The server does not offer "{settings.security}". Its best is "{error.best}".'])
    if risk := _RISKS.get(error.best):
        login = ", and may learn the password" if settings.password else ""
        say([f"With that, others on the network can {risk} its values{login}."])
    _agree(
        f'Use security = "{error.best}"?', f"to go on, run this again with --security {error.best}"
    )
    return replace(settings, security=error.best)


def _trust_server(settings: OpcUaSettings, error: UntrustedServer) -> OpcUaSettings:
    certificate = error.certificate
    say(
        [
            "Step 1 of 2: trust the server. It shows this certificate:",
            f"  subject      {certificate.subject.rfc4514_string()}",
            f"  valid until  {certificate.not_valid_after_utc:%Y-%m-%d}",
            f"  SHA-256      {fingerprint(certificate)}",
            f"  thumbprint   {thumbprint(certificate)}",
            "Compare either with what the server's own console shows.",
        ]
    )
    _agree(
        "Is it the same?",
        "the server's certificate is not trusted yet. If it is the same, run this again with "
        f"--fingerprint {fingerprint(certificate)}",
    )
    return replace(settings, fingerprint=fingerprint(certificate))


def _have_agent_trusted(
    settings: OpcUaSettings, state_dir: Path, error: CertificateRefused
) -> None:
    own = agent_identity(settings, state_dir)
    say(
        [
            "Step 2 of 2: have the server trust this agent. It has just refused this certificate:",
            f"  file         {own.path}",
            f"  URI          {own.uri}",
            f"  SHA-256      {fingerprint(own.certificate)}",
            f"  thumbprint   {thumbprint(own.certificate)}",
            "On the server, move it from the rejected certificates to the trusted ones.",
        ]
    )
    _agree(
        "Try again?",
        f"the server does not trust the agent yet ({error.status}). Once it does, run this again: "
        "the certificate stays the same",
        default=True,
    )


def _agree(question: str, otherwise: str, default: bool = False) -> None:
    if not (sys.stdin and sys.stdin.isatty() and typer.confirm(question, default=default)):
        raise UserError(otherwise)
