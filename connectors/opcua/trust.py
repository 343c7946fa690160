"""Whether to believe a peer's certificate: by pinned fingerprint or by trust folder, only."""

from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.serialization import Encoding

from connectors.opcua import certificates
from connectors.opcua.certificates import extension
from connectors.opcua.settings import bare_fingerprint
from pipeline.errors import UserError

MOST_REJECTED = 20


class UntrustedServer(UserError):
    def __init__(self, message: str, certificate: x509.Certificate) -> None:
        super().__init__(message)
        self.certificate = certificate


def check_pin(certificate: x509.Certificate, pinned: str) -> None:
    if bare_fingerprint(pinned) != bare_fingerprint(certificates.fingerprint(certificate)):
        raise UntrustedServer(
            f"the server's certificate is not the pinned one: {certificates.describe(certificate)}"
            ". If the server's console shows the same, trust it by setting `fingerprint` to that",
            certificate,
        )


def check_folder(certificate: x509.Certificate, host: str, folder: Path, rejected: Path) -> None:
    if not (doubt := doubt_about(certificate, folder, host)):
        return
    cure = "set `fingerprint` to that"
    if copy := keep_rejected(certificate, rejected, folder):
        cure += f", or move {copy} into {folder}"
    raise UntrustedServer(
        f"the server's certificate {doubt}: {certificates.describe(certificate)}. "
        f"If the server's console shows the same, trust it: {cure}",
        certificate,
    )


def doubt_about(certificate: x509.Certificate, folder: Path, host: str | None) -> str | None:
    """Why `folder` does not vouch for a certificate; None if it or its issuer is there."""
    trusted = [
        each
        for path in _files(folder, ".der", ".pem", ".crt", ".cer")
        for each in certificates.read_certificates(path)
    ]
    if certificate in trusted:
        return None
    issuer = next((each for each in trusted if _issued(each, certificate)), None)
    if issuer is None:
        return "is not trusted"
    now = datetime.now(UTC)
    if not all(
        c.not_valid_before_utc <= now <= c.not_valid_after_utc for c in (certificate, issuer)
    ):
        return "or its issuer's is out of date"
    if any(_revokes(path, certificate) for path in _files(folder, ".crl")):
        return "is revoked"
    # An authority vouches for many machines, so the name must show that this is the right one.
    if host is not None and host.lower() not in _hosts(certificate):
        return f"is not made out to {host}"
    return None


def keep_rejected(certificate: x509.Certificate, rejected: Path, trusted: Path) -> Path | None:
    """Leave a copy that is ready to be moved into the trust folder, if the disk allows."""
    copy = rejected / f"{bare_fingerprint(certificates.fingerprint(certificate))[:16]}.der"
    with suppress(OSError):
        if not copy.exists():
            rejected.mkdir(parents=True, exist_ok=True)
            by_age = sorted(_files(rejected, ".der"), key=lambda path: -path.stat().st_mtime)
            for old in by_age[MOST_REJECTED - 1 :]:
                old.unlink()
            copy.write_bytes(certificate.public_bytes(Encoding.DER))
            with suppress(OSError):
                trusted.mkdir(parents=True, exist_ok=True)
        return copy
    return None


def _files(folder: Path, *suffixes: str) -> list[Path]:
    return sorted(path for path in folder.glob("*") if path.suffix.lower() in suffixes)


def _issued(issuer: x509.Certificate, certificate: x509.Certificate) -> bool:
    constraints, usage = extension(issuer, x509.BasicConstraints), extension(issuer, x509.KeyUsage)
    # Some servers mark their own certificate as an authority. Its key usage gives it away.
    if not (constraints and constraints.ca) or (usage and usage.data_encipherment):
        return False
    try:
        certificate.verify_directly_issued_by(issuer)
    except (ValueError, TypeError, InvalidSignature):
        return False
    return True


def _revokes(path: Path, certificate: x509.Certificate) -> bool:
    data = certificates.read_file(path)
    try:
        crl = (x509.load_pem_x509_crl if b"-----BEGIN" in data else x509.load_der_x509_crl)(data)
    except ValueError:
        raise UserError(f"{path} is not a revocation list: replace or remove it") from None
    entry = crl.get_revoked_certificate_by_serial_number(certificate.serial_number)
    return crl.issuer == certificate.issuer and entry is not None


def _hosts(certificate: x509.Certificate) -> set[str]:
    names = extension(certificate, x509.SubjectAlternativeName) or ()
    return {str(n.value).lower() for n in names if isinstance(n, x509.DNSName | x509.IPAddress)}
