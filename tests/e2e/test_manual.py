"""The manual's tables agree with the product."""
import re

from harness import ROOT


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
