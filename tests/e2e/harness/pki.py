"""A certificate authority for one test run."""
import base64
import hashlib
import itertools
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

KEY_KINDS = {
    "ec": ["ec", "-pkeyopt", "ec_paramgen_curve:P-256"],
    "rsa": ["rsa:2048"],
    "rsa3072": ["rsa:3072"],
    "ed25519": ["ed25519"],
}


def openssl(*arguments: object) -> bytes:
    return subprocess.run(["openssl", *map(str, arguments)], check=True, capture_output=True).stdout


@dataclass
class Certificate:
    chain: Path
    key: Path

    @property
    def table(self) -> dict[str, Path]:
        """As a [[certificate]] of the configuration."""
        return {"chain": self.chain, "key": self.key}

    @property
    def spki_hash(self) -> str:
        public_key = openssl("pkey", "-in", self.key, "-pubout", "-outform", "DER")
        return base64.b64encode(hashlib.sha256(public_key).digest()).decode()


class Authority:
    def __init__(self, folder: Path):
        self.folder = folder
        self.serial = itertools.count()
        self.root = self._make("quicedge test CA", "ec", 30, ["-addext", "keyUsage=keyCertSign,cRLSign"])
        self.file = self.root.chain

    def issue(self, *names: str, kind: str = "ec", days: int = 7, expired: bool = False,
              usage: str = "extendedKeyUsage=serverAuth,clientAuth", subject: str = "") -> Certificate:
        """For servers and clients alike. A name may be a wildcard, or "IP:192.0.2.10"."""
        alternatives = ",".join(name if name.startswith("IP:") else f"DNS:{name}" for name in names)
        made = self._make(subject or names[0], kind, days, [
            "-CA", self.root.chain, "-CAkey", self.root.key,
            "-addext", f"subjectAltName={alternatives}",
            "-addext", "basicConstraints=critical,CA:FALSE",
            "-addext", usage])
        if expired:
            request = made.chain.with_suffix(".csr")
            openssl("x509", "-x509toreq", "-in", made.chain, "-key", made.key, "-out", request,
                    "-copy_extensions", "copy")
            openssl("x509", "-req", "-in", request, "-copy_extensions", "copy", "-days", 0,
                    "-CA", self.root.chain, "-CAkey", self.root.key, "-out", made.chain)
        return made

    def issue_as_a_public_authority(self, name: str) -> Certificate:
        """An RSA leaf and its intermediate, with the sizes and the extensions that such chains have."""
        def extensions(issuer: str, *more: str) -> list[object]:
            policy = "2.23.140.1.2.2,1.3.6.1.4.1.99999.1.2.1.3.4"
            return [part for value in (
                f"crlDistributionPoints=URI:http://crl3.authority.test/{issuer}.crl,"
                f"URI:http://crl4.authority.test/{issuer}.crl", f"certificatePolicies={policy}",
                "authorityInfoAccess=OCSP;URI:http://ocsp.authority.test,"
                f"caIssuers;URI:http://cacerts.authority.test/{issuer}.crt",
                "extendedKeyUsage=serverAuth,clientAuth", *more) for part in ("-addext", value)]

        owner = "/C=US/ST=California/L=San Francisco/O=Example Authority Limited"
        middle = self._make(f"Example Global G2 TLS RSA SHA256 2020 CA1{owner}", "rsa3072", 7, [
            "-CA", self.root.chain, "-CAkey", self.root.key,
            *extensions("ExampleGlobalRootG2",
                        "keyUsage=critical,digitalSignature,keyCertSign,cRLSign")])
        timestamps = os.urandom(362).hex()  # three signed certificate timestamps
        names = ",".join(f"DNS:{host}{name}" for host in ("", "www.", "static.", "api.", "login."))
        leaf = self._make(f"{name}/C=US/ST=California/L=Los Angeles/O=Example Incorporated", "rsa", 7, [
            "-CA", middle.chain, "-CAkey", middle.key,
            *extensions("ExampleGlobalG2TLSRSASHA2562020CA1-1", f"subjectAltName={names}",
                        "basicConstraints=critical,CA:FALSE",
                        "keyUsage=critical,digitalSignature,keyEncipherment",
                        f"1.3.6.1.4.1.99999.2.4.2=DER:0482016a{timestamps}")])
        leaf.chain.write_text(leaf.chain.read_text() + middle.chain.read_text())
        return leaf

    def _make(self, name: str, kind: str, days: int, options: list[object]) -> Certificate:
        stem = self.folder / str(next(self.serial))
        made = Certificate(stem.with_suffix(".pem"), stem.with_suffix(".key"))
        openssl("req", "-x509", "-newkey", *KEY_KINDS[kind], "-noenc", "-days", days,
                "-subj", f"/CN={name}", "-keyout", made.key, "-out", made.chain, *options)
        return made
