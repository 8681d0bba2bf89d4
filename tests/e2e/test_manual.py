"""The manual's tables agree with the product."""
import re

from harness import ROOT
from harness.edge import quicedge


def page(name):
    return (ROOT / "docs" / name).read_text()


def test_every_drop_reason_has_its_row():
    reasons = re.findall(r'ROW\((\w+), "(.*)"\)', (ROOT / "wire/drop.h").read_text())
    table = page("operations.md").partition("## Drop reasons")[2]
    assert reasons and re.findall(r"^\| `(\w+)` \| (.*) \|$", table, re.MULTILINE) == reasons


def test_every_test_that_the_standards_table_cites_exists():
    cited = set(re.findall(r"`(test_\w+|(?:[A-Z][a-z0-9]*){2,}[a-z]\w*)`", page("standards.md")))
    sources = "".join(path.read_text() for pattern in ("e2e/test_*.py", "unit/*/*.cc")
                      for path in (ROOT / "tests").glob(pattern))
    assert len(cited) > 50
    assert {name for name in cited if not re.search(rf"\b{name}[()]", sources)} == set()


def test_every_line_for_users_of_nginx_and_haproxy_is_valid(tmp_path, certificate):
    start = ('dataplane = { driver = "tap", device = "tap0" }\n[[certificate]]\nchain = "chain.pem"\n'
             'key = "key.pem"\n[[listener]]\naddress = "192.0.2.10:443"\n')
    route = '[[route]]\npool = "web"\n'
    pool = '[pool.web]\nservers = ["10.0.0.1:80"]\n'
    before = {"In a `[[route]]` with a pool": pool + route,
              "In a `[[route]]` without a pool": "[[route]]\n",
              "In a `[pool.NAME]`": route + pool, "In `[tls]`": route + pool + "[tls]\n",
              "In a `[[listener]]`": ""}
    for name, text in (("chain.pem", certificate.chain.read_text()),
                       ("key.pem", certificate.key.read_text()),
                       ("blocked.txt", "192.0.2.0/24"), ("down.html", "down")):
        (tmp_path / name).write_text(text)

    checked = 0
    for section in page("migrating.md").split("\n## ")[1:]:
        for cell in re.findall(r"^\|.*\| (`[^|]*`) \|$", section, re.MULTILINE):
            lines, context = "\n".join(re.findall("`(.*?)`", cell)), before[section.partition("\n")[0]]
            if not context:
                lines += "\n" + route + pool
            if lines.startswith("servers"):
                context = context.replace(pool, "[pool.web]\n")
            (tmp_path / "edge.toml").write_text(start + context + lines)
            done = quicedge("check", "-c", tmp_path / "edge.toml")
            assert (done.returncode, done.stderr) == (0, ""), cell
            checked += 1
    assert checked > 35


def test_the_first_sites_configuration_is_valid(tmp_path):
    text = re.search(r"```toml\n(.*?)```", page("first-site.md"), re.DOTALL)[1]
    (tmp_path / "edge.toml").write_text(text.replace("/var/log/quicedge/", ""))
    (tmp_path / "edge.secret").write_text("5" * 64)
    done = quicedge("check", "-c", tmp_path / "edge.toml")
    assert (done.returncode, done.stderr) == (0, "")
