"""Whether to believe a peer's certificate: by pinned fingerprint or by trust folder, only."""

import logging
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.serialization import Encoding

from connectors.opcua import certificates
from connectors.opcua.certificates import extension
from connectors.opcua.settings import bare_fingerprint
from pipeline.errors import UserError

MOST_REJECTED = 20

log = logging.getLogger(__name__)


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


def check_folder(
    certificate: x509.Certificate, host: str, folder: Path, rejected: Path, require_crl: bool | None
) -> None:
    if not (doubt := doubt_about(certificate, folder, host, require_crl)):
        return
    if "revo" in doubt:  # which no fingerprint should be offered to cure
        raise UserError(f"the server's certificate {doubt}: {certificates.describe(certificate)}")
    cure = "set `fingerprint` to that"
    if copy := keep_rejected(certificate, rejected, folder):
        cure += f", or move {copy} into {folder}"
    raise UntrustedServer(
        f"the server's certificate {doubt}: {certificates.describe(certificate)}. "
        f"If the server's console shows the same, trust it: {cure}",
        certificate,
    )


def doubt_about(
    certificate: x509.Certificate, folder: Path, host: str | None, require_crl: bool | None = None
) -> str | None:
    """Why `folder` does not vouch for a certificate; None if it or its issuer is there."""
    trusted = [
        each
        for path in _files(folder, ".der", ".pem", ".crt", ".cer")
        for each in certificates.read_certificates(path)
    ]
    chain = [certificate]
    while issuer := next((c for c in trusted if c not in chain and _issued(c, chain[-1])), None):
        chain.append(issuer)
    for issued, issuer in pairwise(chain):
        if doubt := _revocation(issued, issuer, folder, require_crl):
            return doubt if issued is certificate else f"has an issuer that {doubt}"
    if certificate in trusted:
        return None
    if len(chain) == 1:
        return "is not trusted"
    now = datetime.now(UTC)
    if not all(each.not_valid_before_utc <= now <= each.not_valid_after_utc for each in chain):
        return "or its issuer's is out of date"
    # An authority vouches for many machines, so the name must show that this is the right one.
    if host is not None and host.lower() not in certificates.hosts(certificate):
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


def _revocation(
    certificate: x509.Certificate, issuer: x509.Certificate, folder: Path, require_crl: bool | None
) -> str | None:
    """The two revocation steps of OPC 10000-4, 6.1.3. Only a list that the issuer signed counts."""
    named = [crl for crl in map(_read_crl, _files(folder, ".crl")) if crl.issuer == issuer.subject]
    genuine = [crl for crl in named if crl.is_signature_valid(issuer.public_key())]  # type: ignore[arg-type]
    serial, now = certificate.serial_number, datetime.now(UTC)
    if any(crl.get_revoked_certificate_by_serial_number(serial) is not None for crl in genuine):
        return "is revoked"
    if any(crl.last_update_utc <= now <= (crl.next_update_utc or now) for crl in genuine):
        return None
    state = "out of date" if genuine else "not signed by it" if named else "missing"
    lack = f"the revocation list of {issuer.subject.rfc4514_string()!r} in {folder} is {state}"
    if bool(named) if require_crl is None else require_crl:
        return f"may be revoked, since {lack}. Put a current one there, or set require_crl = false"
    _warn_once(lack)
    return None


@lru_cache(maxsize=100)
def _warn_once(lack: str) -> None:
    log.warning("A revoked certificate would go unnoticed: %s.", lack)


def _read_crl(path: Path) -> x509.CertificateRevocationList:
    data = certificates.read_file(path)
    try:
        return (x509.load_pem_x509_crl if b"-----BEGIN" in data else x509.load_der_x509_crl)(data)
    except ValueError:
        raise UserError(f"{path} is not a revocation list: replace or remove it") from None
