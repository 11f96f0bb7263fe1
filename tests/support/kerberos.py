"""A real Kerberos KDC on loopback, with one user and one web server."""

import subprocess
from base64 import b64decode
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from tests.support.processes import free_port, program, running, wait_for_port

SETTINGS = """
[libdefaults]
default_realm = PLANT.TEST
dns_lookup_kdc = false
dns_canonicalize_hostname = false
qualify_shortname = ""
udp_preference_limit = 1
[kdcdefaults]
kdc_listen = 127.0.0.1:{port}
kdc_tcp_listen = 127.0.0.1:{port}
[realms]
PLANT.TEST = {{
  kdc = 127.0.0.1:{port}
  database_name = {folder}/principals
  key_stash_file = {folder}/stash
}}
"""


@contextmanager
def kerberos(folder, monkeypatch):
    """Gives the user's keytab, and `admits`, which checks an `Authorization` header as the web server would."""
    gssapi = pytest.importorskip("gssapi", reason="the extra `kerberos` is not installed")
    (folder / "krb5.conf").write_text(SETTINGS.format(port=(port := free_port()), folder=folder))
    for name, file in {
        "_CONFIG": "krb5.conf",
        "_KDC_PROFILE": "krb5.conf",
        "CCNAME": "tickets",
        "RCACHEDIR": "",
    }.items():
        monkeypatch.setenv(f"KRB5{name}", str(folder / file))
    monkeypatch.setenv("KRB5_KTNAME", str(folder / "server.keytab"))
    subprocess.run([program("kdb5_util"), "create", "-s", "-P", "master"], check=True, capture_output=True)
    for principal, keytab in (("reader", "reader.keytab"), ("HTTP/127.0.0.1", "server.keytab")):
        for request in (["addprinc", "-randkey"], ["ktadd", "-k", folder / keytab]):
            subprocess.run([program("kadmin.local"), *request, principal], check=True, capture_output=True)

    def admits(header):
        if not header.startswith("Negotiate "):
            return False
        (context := gssapi.SecurityContext(usage="accept")).step(b64decode(header.split()[1]))
        return str(context.initiator_name) == "reader@PLANT.TEST"

    with running([program("krb5kdc"), "-n"], folder / "kdc.log"):
        wait_for_port(port)
        yield SimpleNamespace(keytab=folder / "reader.keytab", admits=admits)
