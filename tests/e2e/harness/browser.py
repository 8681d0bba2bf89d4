"""A page that stays open, so that a test can watch it change."""
import json
import os
import re
import select
import subprocess

from . import PATIENCE, wait_until


class Browser:
    """Chromium, driven over its DevTools pipe."""

    def __init__(self, namespace, url):
        self.process = namespace.start(
            "sh", "-c", 'exec "$@" 3<&0 4>&1 >&2', "sh", "chromium", "--headless", "--no-sandbox",
            "--disable-gpu", "--no-proxy-server", "--remote-debugging-pipe",
            f"--user-data-dir={namespace.folder}/browser", stdin=subprocess.PIPE,
            stdout=subprocess.PIPE, bufsize=0, env={"HOME": namespace.folder})
        self.unread, self.session = b"", {}
        target = self.call("Target.createTarget", url=url)
        self.session = self.call("Target.attachToTarget", flatten=True, **target)

    def call(self, method, **parameters):
        message = {"id": 1, "method": method, "params": parameters, **self.session}
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        while True:
            while b"\0" not in self.unread:
                assert select.select([self.process.stdout], [], [], 2 * PATIENCE)[0], self.process.log
                more = os.read(self.process.stdout.fileno(), 1 << 20)
                assert more, self.process.log
                self.unread += more
            text, _, self.unread = self.unread.partition(b"\0")
            if "id" in (answer := json.loads(text)):
                return answer.get("result", {})

    def wait_for_text(self, selector, pattern):
        def matches():
            answer = self.call("Runtime.evaluate",
                               expression=f"document.querySelector('{selector}')?.innerText")
            return re.search(pattern, answer.get("result", {}).get("value", ""))
        wait_until(matches, f"{pattern} in {selector}")
