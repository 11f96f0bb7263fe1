"""Where and how to connect to an OPC UA server, and the client's certificate."""

import socket
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from asyncua import Client, ua
from asyncua.crypto import cert_gen, security_policies, uacrypto
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.x509.oid import ExtendedKeyUsageOID

from ingest.errors import IngestError, LoginRefusedError
from ingest.privacy import new_private_file
from messages import Message

# A client certificate that OPC UA servers take.

VALID_D = 3650


def make_certificate(certificate_file: Path, key_file: Path) -> None:
    """Self-signed, as DER, which is what servers import. Only its owner may read the key."""
    key = cert_gen.generate_private_key()
    host = socket.gethostname()
    names: list[x509.GeneralName] = [x509.UniformResourceIdentifier(f"urn:{host}:troughwatch"), x509.DNSName(host)]
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH]
    subject = {"organizationName": "troughwatch"}
    signed = cert_gen.generate_self_signed_app_certificate(key, "troughwatch", subject, names, uses, VALID_D)
    new_private_file(key_file)
    key_file.write_bytes(cert_gen.dump_private_key_as_pem(key))
    certificate_file.write_bytes(signed.public_bytes(serialization.Encoding.DER))


def first_of_chain(der: bytes) -> bytes:
    """A server may send its issuers behind its own certificate."""
    return der[: 4 + int.from_bytes(der[2:4])] if der.startswith(b"\x30\x82") else der


def thumbprint(content: bytes) -> str:
    """SHA-1, by which servers list certificates."""
    load = x509.load_pem_x509_certificate if b"-----BEGIN" in content else x509.load_der_x509_certificate
    return load(content).fingerprint(hashes.SHA1()).hex().upper()


# Where and how to connect.

ANSWER_S = 15.0
SESSION_S = 30  # a lost session's items count against the server's cap for this long
UNTRUSTED = ("AssertionError", "BadSecurityChecksFailed", "BadCertificate")  # asyncua hides the second behind the first
REFUSED_LOGIN = ("BadUserAccessDenied", "BadIdentityToken")
POLICIES = {
    "Basic256Sha256": security_policies.SecurityPolicyBasic256Sha256,
    "Aes128Sha256RsaOaep": security_policies.SecurityPolicyAes128Sha256RsaOaep,
    "Aes256Sha256RsaPss": security_policies.SecurityPolicyAes256Sha256RsaPss,
}


class _CarefulClient(Client):  # type: ignore[misc]
    """asyncua would send a password as plain text wherever the server asks for it so."""

    async def activate_session(self, username: str | None = None, password: str | None = None, **more: Any) -> Any:
        policy = self.server_policy(ua.UserTokenType.UserName).SecurityPolicyUri
        in_the_open = self.security_policy.Mode != ua.MessageSecurityMode.SignAndEncrypt
        if password and in_the_open and policy in (None, "", security_policies.SecurityPolicyNone.URI):
            raise IngestError(
                Message(
                    "the password would go out unencrypted, so it was not sent. Make a certificate with `troughwatch "
                    "certificate`, or set TROUGHWATCH_ALLOW_PLAIN_PASSWORD=true."
                )
            )
        return await super().activate_session(username, password, **more)


@dataclass(frozen=True)
class OpcServer:
    """`node_pattern` such as "ns=2;s={tag}" spares the browsing. With a certificate, all is signed and encrypted."""

    url: str
    node_pattern: str | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    certificate_file: Path | None = None
    key_file: Path | None = None
    server_certificate_file: Path | None = None
    policy: str = "Basic256Sha256"
    allow_plain_password: bool = False

    async def client(self) -> Client:
        # The watchdog's interval is also its patience, and a server that is busy with history answers slowly.
        kind = Client if self.allow_plain_password else _CarefulClient
        client = kind(self.url, timeout=ANSWER_S, watchdog_intervall=ANSWER_S)
        client.session_timeout = 1000 * SESSION_S
        if self.username:
            client.set_user(self.username)
            client.set_password(self.password or "")
        if self.certificate_file and self.key_file and self.server_certificate_file:
            ours, key, theirs = map(_credential, (self.certificate_file, self.key_file, self.server_certificate_file))
            try:
                await client.set_security(POLICIES[self.policy], ours, key, server_certificate=theirs)
            except (ValueError, TypeError) as error:
                raise IngestError(
                    Message("a certificate or key cannot be read. Give PEM or DER, with no password.")
                ) from error
            certificate = await uacrypto.load_certificate(ours.path_or_content, ours.extension)
            client.application_uri = _application_uri(certificate) or client.application_uri
        return client

    async def trouble(self, error: Exception) -> IngestError:
        refused = type(error).__name__.startswith(REFUSED_LOGIN)
        return (LoginRefusedError if refused else IngestError)(await self._in_words(error))

    async def _in_words(self, error: Exception) -> str:
        cause = type(error).__name__
        if self.certificate_file and cause.startswith(UNTRUSTED):
            return Message(
                "the server does not trust our certificate {name} (thumbprint {thumbprint}). On the server, move it "
                "from the rejected to the trusted certificates. If it is there, check that "
                "TROUGHWATCH_OPCUA_SERVER_CERTIFICATE_FILE is this server's.",
                name=self.certificate_file.name,
                thumbprint=thumbprint(self.certificate_file.read_bytes()),
            )
        if cause.startswith(REFUSED_LOGIN):
            return Message(
                "the server refused the login ({cause}). Check TROUGHWATCH_OPCUA_USERNAME and _PASSWORD.", cause=cause
            )
        if not self.certificate_file and not isinstance(error, OSError) and await self._is_secured():
            return Message(
                "the server takes only secure connections. Make a certificate with `troughwatch certificate FOLDER "
                "--opcua {url}`, and follow what it says.",
                url=self.url,
            )
        return Message(
            "no working connection ({cause}). Check the address, the login and the certificates.", cause=cause
        )

    async def endpoints(self) -> list[ua.EndpointDescription]:
        return list(await Client(self.url, timeout=ANSWER_S).connect_and_get_server_endpoints())

    async def _is_secured(self) -> bool:
        try:
            return all(endpoint.SecurityMode != ua.MessageSecurityMode.None_ for endpoint in await self.endpoints())
        except (OSError, ua.UaError, AssertionError):
            return False  # the first failure is the one to tell


def _credential(path: Path) -> uacrypto.CertProperties:
    """asyncua would tell PEM from DER by the file's ending."""
    content = path.read_bytes()
    return uacrypto.CertProperties(content, "pem" if b"-----BEGIN" in content else "der")


def _application_uri(certificate: x509.Certificate) -> str | None:
    """Servers refuse a client whose URI is not the one in its certificate."""
    names = [part.value for part in certificate.extensions if isinstance(part.value, x509.SubjectAlternativeName)]
    return next((uri for name in names for uri in name.get_values_for_type(x509.UniformResourceIdentifier)), None)
