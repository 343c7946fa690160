"""The link to a broker with no agent behind it."""

import asyncio
import json
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from connectors.mqtt.link import Link, Topics
from connectors.mqtt.login import Login
from connectors.mqtt.settings import MqttSettings
from connectors.outbox.store import Lane
from tests.support.broker import until

TOPICS = Topics("tagwarden/status", "tagwarden/alarms/#", "tagwarden/commands")
DATA = "tagwarden/data/a"


@asynccontextmanager
async def linked(outbox, **settings):
    owner = SimpleNamespace(
        status=lambda online: json.dumps({"online": online}).encode(),
        retain_again=lambda held: None,
        shrink=lambda message, limit: None,
    )
    link = Link(Login(MqttSettings(**settings), "agent"), TOPICS, outbox, owner)
    task = asyncio.create_task(link.run())
    try:
        yield link
    finally:
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task


def put(outbox, numbers, topic=DATA, lane=Lane.DATA, padding=0):
    for number in numbers:
        outbox.put(lane, topic, b"%d" % number + b" " * padding)
    outbox.commit()


async def heard(subscriber, count, topic=DATA):
    """Payloads in the order in which each first came."""
    await until(lambda: len(set(subscriber.payloads(topic))) >= count)
    return list(dict.fromkeys(subscriber.payloads(topic)))


def certificate(folder, name, issuer=None):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    subject = x509.Name.from_rfc4514_string(f"CN={name}")
    issuer_name, issuer_key = issuer or (subject, key)
    made = (
        x509.CertificateBuilder(
            issuer_name,
            subject,
            key.public_key(),
            x509.random_serial_number(),
            now - timedelta(1),
            now + timedelta(1),
        )
        .add_extension(x509.BasicConstraints(not issuer, None), True)
        .add_extension(x509.KeyUsage(True, *[False] * 4, not issuer, *[False] * 3), True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer_key.public_key()), False
        )
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(name)]), False)
        .sign(issuer_key, hashes.SHA256())
    )
    pem, form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    (folder / f"{name}.crt").write_bytes(made.public_bytes(pem))
    (folder / f"{name}.key").write_bytes(key.private_bytes(pem, form, serialization.NoEncryption()))
    return subject, key
