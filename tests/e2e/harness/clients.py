"""Clients that we did not write. A `server` is anything with an `address` and a `port`."""
import json
import re
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path

from . import PATIENCE, PEERS

NAME = "example.test"


def peer(package, program):
    """The command for a program that scripts/test unpacked into build/peers/."""
    root = PEERS / package
    assert (root / program).exists(), f"{root / program} is missing; run `scripts/test --prepare`"
    libraries = root / "usr/lib" / sysconfig.get_config_var("MULTIARCH")
    return ["env", f"LD_LIBRARY_PATH={libraries}", root / program]


class Fetch:
    """One run of gtlsclient, which exits with 0 whatever happens: check what it received."""

    def __init__(self, process, downloads):
        self.process, self.downloads = process, downloads

    def wait(self, timeout=2 * PATIENCE):
        self.process.wait(timeout)
        return self

    def discard(self):
        """Removes its files."""
        self.process.log_file.unlink()
        shutil.rmtree(self.downloads.parent)

    @property
    def log(self):
        return self.process.log

    @property
    def statuses(self):
        return [int(s) for s in re.findall(r"^http: stream \S+ \[:status: (\d+)\]", self.log, re.M)]

    @property
    def status(self):
        return self.statuses[-1] if self.statuses else None

    @property
    def fields(self):
        """The response's header and trailer fields, as (name, value)."""
        return re.findall(r"^http: stream \S+ \[(:?[^:]+): (.*)\]", self.log, re.M)

    @property
    def headers(self):
        return dict(self.fields)

    @property
    def file(self):
        """The body of the only URL."""
        (only,) = self.downloads.iterdir()
        return only

    @property
    def body(self):
        return self.file.read_bytes()

    @property
    def version(self):
        """That of the server's Handshake packets."""
        found = re.findall(r"pkt rx .* version=(0x[0-9a-f]+) type=Handshake", self.log)
        return int(found[-1], 16) if found else None

    @property
    def saw_version_negotiation(self):
        return re.search(r"pkt rx .* type=VN", self.log) is not None

    @property
    def saw_retry(self):
        return re.search(r"pkt rx .* type=Retry", self.log) is not None

    @property
    def close_code(self):
        """The error code of the first CONNECTION_CLOSE from the server."""
        found = re.search(r"frm rx .* CONNECTION_CLOSE\S* error_code=.*?\((0x[0-9a-f]+)\)", self.log)
        return int(found[1], 16) if found else None


def _trust(profile, root):
    database = ["-d", f"sql:{profile}"]
    subprocess.run(["certutil", "-N", "--empty-password", *database], check=True)
    subprocess.run(["certutil", "-A", "-n", "test CA", "-t", "C,,", "-i", root, *database], check=True)


class Client:
    def __init__(self, namespace, authority, certificate):
        self.namespace, self.authority, self.certificate = namespace, authority, certificate

    def _folder(self):
        return Path(tempfile.mkdtemp(dir=self.namespace.folder))

    def start(self, server, *arguments, name=NAME, address=None, stay=False, draft=False):
        """Starts gtlsclient. An argument is one of its flags, a path such as "/a", or a URL.

        With "--quiet", which large bodies need, only the body is known afterwards. `stay` keeps the
        connection open after the responses. `draft` takes ngtcp2 0.12.
        """
        arguments = [str(argument) for argument in arguments]
        flags = [argument for argument in arguments if argument.startswith("-")]
        authority = name if server.port == 443 else f"{name}:{server.port}"
        urls = [f"https://{authority}{a}" if a.startswith("/") else a
                for a in [a for a in arguments if a not in flags] or ["/"]]
        program = peer("draft-client", "usr/bin/gtlsclient") if draft else ["gtlsclient"]
        # gtlsclient ignores --sni, so the name must resolve. The mount is private to this process.
        folder = self._folder()
        downloads, hosts = folder / "downloads", folder / "hosts"
        downloads.mkdir()
        hosts.write_text(f"{address or server.address} {name}\n")
        return Fetch(self.namespace.start(
            "unshare", "--mount", "sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"', hosts,
            *program, "--no-quic-dump", "--no-http-dump", "--timeout=10s", f"--download={downloads}",
            *([] if stay else ["--exit-on-all-streams-close"]), *flags, name, server.port, *urls),
            downloads)

    def get(self, server, *arguments, **options):
        """As start(), and waits for the end."""
        return self.start(server, *arguments, **options).wait()

    def start_chromium(self, url, *flags, home=None, launcher=()):
        return self.namespace.start(
            *launcher, "chromium", "--headless", "--no-sandbox", "--disable-gpu", "--no-proxy-server",
            "--disable-dev-shm-usage", "--disable-background-networking", "--log-level=3",
            f"--user-data-dir={self._folder()}", *flags, url, env={"HOME": home or self._folder()})

    def chromium(self, server, path="/", *flags, name=NAME, wait=True):
        """Loads a page over HTTP/3 and returns its DOM; or, without `wait`, the Process."""
        process = self.start_chromium(
            f"https://{name}:{server.port}{path}", f"--origin-to-force-quic-on={name}:{server.port}",
            f"--host-resolver-rules=MAP {name} {server.address}, MAP * ~NOTFOUND",
            f"--ignore-certificate-errors-spki-list={self.certificate.spki_hash}",
            *(["--dump-dom"] if wait else []), *flags)
        if not wait:
            return process
        process.wait(3 * PATIENCE)
        return process.log

    def _start_firefox(self, server, url, root, preferences, launcher=()):
        profile = self._folder()
        _trust(profile, root)
        preferences = {
            # Firefox turns HTTP/3 off when it sees an authority that is not one of its own.
            "http.http3.disable_when_third_party_roots_found": False,
            "dns.forceResolve": server.address,
            "proxy.type": 0,
            "manage-offline-status": False,
            **preferences,
        }
        (profile / "user.js").write_text("".join(
            f'user_pref("network.{key}", {json.dumps(value)});\n'
            for key, value in preferences.items()))
        return self.namespace.start(*launcher, "firefox-esr", "--headless", "--no-remote", "--profile",
                                    profile, url, env={"HOME": profile})

    def firefox(self, server, path="/", name=NAME):
        """Opens a page over HTTP/3 and returns the Process. Have the page report to its backend."""
        return self._start_firefox(server, f"https://{name}:{server.port}{path}", self.authority.file, {
            "http.http3.version_negotiation.enabled": True,
            "http.http3.alt-svc-mapping-for-testing": f"{name};h3=:{server.port}",
            "http.http3.force-use-alt-svc-mapping-for-testing": True})

    def open_page(self, browser, server, path="/"):
        """Over HTTP/3, in a browser that trusts the authority for WebTransport too."""
        if browser == "firefox":
            return self.firefox(server, path)
        return self.chromium(server, path, "--webtransport-developer-mode", wait=False)

    def browse(self, browser, server, url, root, resolver=()):
        """Opens a page with nothing that forces QUIC. The browser trusts the authority `root`.
        With a NameServer's launcher as `resolver`, it looks the name up there."""
        if browser == "firefox":
            preferences = {"captive-portal-service.enabled": False}
            if resolver:
                preferences |= {"dns.forceResolve": "", "dns.native_https_query": True,
                                "dns.force_waiting_https_rr": True}
            return self._start_firefox(server, url, root, preferences, resolver)
        home = self._folder()
        (home / ".pki/nssdb").mkdir(parents=True)
        _trust(home / ".pki/nssdb", root)
        # Over QUIC, Chromium trusts a private authority only for a name in this flag. With a port that
        # nothing uses, the flag forces nothing.
        lookup = f"--host-resolver-rules=MAP {NAME} {server.address}, MAP * ~NOTFOUND"
        return self.start_chromium(url, f"--origin-to-force-quic-on={NAME}:9",
                                   "--enable-features=AsyncDns" if resolver else lookup,
                                   home=home, launcher=resolver)
