"""A client certificate that OPC UA servers take."""

import os
import socket
from pathlib import Path

from asyncua.crypto import cert_gen
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.x509.oid import ExtendedKeyUsageOID

VALID_D = 3650


def make_certificate(certificate_file: Path, key_file: Path) -> None:
    """Self-signed, as DER, which is what servers import. Only its owner may read the key."""
    key, host = cert_gen.generate_private_key(), socket.gethostname()
    names: list[x509.GeneralName] = [x509.UniformResourceIdentifier(f"urn:{host}:troughwatch"), x509.DNSName(host)]
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH]
    subject = {"organizationName": "troughwatch"}
    signed = cert_gen.generate_self_signed_app_certificate(key, "troughwatch", subject, names, uses, VALID_D)
    with os.fdopen(os.open(key_file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(cert_gen.dump_private_key_as_pem(key))
    certificate_file.write_bytes(signed.public_bytes(serialization.Encoding.DER))


def first_of_chain(der: bytes) -> bytes:
    """A server may send its issuers behind its own certificate."""
    return der[: 4 + int.from_bytes(der[2:4])] if der.startswith(b"\x30\x82") else der


def thumbprint(content: bytes) -> str:
    """SHA-1, by which servers list certificates."""
    load = x509.load_pem_x509_certificate if b"-----BEGIN" in content else x509.load_der_x509_certificate
    return load(content).fingerprint(hashes.SHA1()).hex().upper()
