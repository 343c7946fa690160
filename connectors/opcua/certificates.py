"""The agent's own certificate, and reading certificates and keys in either encoding."""

import os
import socket
import tempfile
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple, TypeVar

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from connectors.secrets import Secret
from pipeline.errors import UserError

LIFETIME = timedelta(days=5 * 365)
NOTICE = timedelta(days=30)

_Extension = TypeVar("_Extension", bound=x509.ExtensionType)


class Identity(NamedTuple):
    path: Path  # of the certificate
    certificate: x509.Certificate
    key: rsa.RSAPrivateKey

    @property
    def uri(self) -> str:
        """The application URI. Servers refuse a session that names any other."""
        names = extension(self.certificate, x509.SubjectAlternativeName)
        if not (uris := names and names.get_values_for_type(x509.UniformResourceIdentifier)):
            raise UserError(f"{self.path} needs an application URI in its subjectAltName")
        return uris[0]


def own_identity(
    folder: Path, application: str = "tagwarden", addresses: Sequence[str] = ()
) -> Identity:
    """The identity kept in `folder`, which is made on first use and never replaced."""
    certificate, key = folder / f"{application}.der", folder / f"{application}.key"
    try:
        if not certificate.exists():
            _create(folder, application, addresses)
    except OSError as error:
        raise UserError(
            f"cannot keep a certificate in {folder}: {error.strerror}. "
            "The state folder must belong to the user that runs the agent"
        ) from None
    return load_identity(certificate, key)


def load_identity(path: Path, key_path: Path, password: Secret | None = None) -> Identity:
    certificate, key = read_certificates(path)[0], _read_key(key_path, password)
    if certificate.public_key() != key.public_key():
        raise UserError(f"{key_path} is not the key of {path}: name a pair that belongs together")
    return Identity(path, certificate, key)


def read_file(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from None


def read_certificates(path: Path) -> list[x509.Certificate]:
    data = read_file(path)
    try:
        if b"-----BEGIN" in data:
            return x509.load_pem_x509_certificates(data)
        return [leading_certificate(data)]
    except ValueError:
        raise UserError(f"{path} is not a certificate in DER or PEM form: replace it") from None


def leading_certificate(chain: bytes) -> x509.Certificate:
    """Servers may send their issuers after their own certificate."""
    return x509.load_der_x509_certificate(chain[: 4 + int.from_bytes(chain[2:4])])


def fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA256()).hex(":").upper()


def thumbprint(certificate: x509.Certificate) -> str:
    """SHA-1, which is all that many servers' consoles show. Never used to decide trust."""
    return certificate.fingerprint(hashes.SHA1()).hex().upper()


def describe(certificate: x509.Certificate) -> str:
    return (
        f"{certificate.subject.rfc4514_string()!r}, SHA-256 fingerprint {fingerprint(certificate)}"
        f", thumbprint {thumbprint(certificate)}"
    )


def hosts(certificate: x509.Certificate) -> set[str]:
    names = extension(certificate, x509.SubjectAlternativeName) or ()
    return {str(n.value).lower() for n in names if isinstance(n, x509.DNSName | x509.IPAddress)}


def _alternative_name(address: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ip_address(address))
    except ValueError:
        return x509.DNSName(address)


def expiry_warning(whose: str, certificate: x509.Certificate) -> str | None:
    end, now = certificate.not_valid_after_utc, datetime.now(UTC)
    if end - now > NOTICE:
        return None
    return f"{whose} {'expires' if end > now else 'expired'} on {end:%Y-%m-%d}"


def extension(certificate: x509.Certificate, kind: type[_Extension]) -> _Extension | None:
    try:
        return certificate.extensions.get_extension_for_class(kind).value
    except x509.ExtensionNotFound:
        return None


def _read_key(path: Path, password: Secret | None) -> rsa.RSAPrivateKey:
    data = read_file(path)
    pem = b"-----BEGIN" in data
    load = serialization.load_pem_private_key if pem else serialization.load_der_private_key
    try:
        try:
            key = load(data, None)
        except TypeError:  # how cryptography says that the key is encrypted
            if password is None:
                raise UserError(f"{path} is encrypted: set `key_password`") from None
            key = load(data, password.reveal().encode())
    except (ValueError, UnsupportedAlgorithm):
        raise UserError(f"{path} is not a private key, or `key_password` is wrong") from None
    if not isinstance(key, rsa.RSAPrivateKey):
        raise UserError(f"{path} must hold an RSA key")
    return key


def _create(folder: Path, application: str, addresses: Sequence[str]) -> None:
    """Both files appear at once or not at all, even if two processes race."""
    key = rsa.generate_private_key(public_exponent=65537, key_size=2048)
    files = {
        f"{application}.der": self_signed(key, application, addresses=addresses).public_bytes(
            serialization.Encoding.DER
        ),
        f"{application}.key": key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        ),
    }
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        draft = Path(scratch, folder.name)
        draft.mkdir()
        for name, data in files.items():
            (draft / name).touch(0o600 if name.endswith(".key") else 0o644)
            with (draft / name).open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        try:
            draft.rename(folder)
        except OSError:
            if not (folder / f"{application}.der").exists():
                raise


def self_signed(
    key: rsa.RSAPrivateKey,
    application: str,
    lifetime: timedelta = LIFETIME,
    addresses: Sequence[str] = (),
) -> x509.Certificate:
    """An application instance certificate, as OPC 10000-6, 6.2.2 lays it out."""
    host = socket.gethostname().encode("ascii", "ignore").decode() or "localhost"
    name = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, f"{application}@{host}"[:64]),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "Tagwarden"),
        ]
    )
    names = [
        x509.UniformResourceIdentifier(f"urn:{host}:{application}"),
        *map(_alternative_name, dict.fromkeys([host, *addresses])),
    ]
    purposes = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_cert_sign=True,
        key_agreement=False,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    public, now = key.public_key(), datetime.now(UTC)
    return (
        x509.CertificateBuilder(name, name, public, x509.random_serial_number())
        .not_valid_before(now - timedelta(days=2))  # controllers often take local time for UTC
        .not_valid_after(now + lifetime)
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(public), critical=False)
        .sign(key, hashes.SHA256())
    )
