"""What `meson install` installs, and the examples."""
import re
import shutil
import subprocess

import pytest

from harness import BUILD, QUICEDGE, ROOT
from harness.edge import quicedge

COMMANDS = re.findall(r"^  ([a-z]+) ", quicedge("--help").stdout, re.MULTILINE)


def install(destination):
    subprocess.run(["meson", "install", "-C", BUILD, "--no-rebuild", "--quiet", "--destdir",
                    destination], check=True)
    (BUILD / "meson-logs/install-log.txt").unlink()  # it would be root's, in the user's tree


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    destination = tmp_path_factory.mktemp("root")
    install(destination)
    return destination


def only(root, pattern):
    (path,) = root.rglob(pattern)
    return path


def test_the_unit_runs_the_installed_program_on_the_installed_file(root):
    unit = only(root, "quicedge.service").read_text()
    program, file = re.search(r"^ExecStart=/(\S+) run -c /(\S+)$", unit, re.MULTILINE).groups()
    assert "SystemCallFilter=@system-service" in unit
    assert (root / file).read_text() == (ROOT / "examples/quicedge.toml").read_text()
    version = subprocess.check_output([root / program, "--version"], text=True)
    assert re.fullmatch(r"quicedge [\d.]+\nTLS: (BoringSSL|AWS-LC).*\nQUIC: ngtcp2 [\d.]+\n"
                        r"Dataplane: DPDK [\d.]+\n", version)


@pytest.mark.unsanitized("it is about the release build")
def test_the_program_is_hardened(root):
    def read(*command):
        return subprocess.check_output(command, text=True)

    headers = read("readelf", "--wide", "--segments", "--dynamic", only(root, "*bin/quicedge"))
    assert re.search(r"\(FLAGS_1\) .* NOW PIE", headers) and "GNU_RELRO" in headers
    assert re.search(r"GNU_STACK .* RW ", headers) and "TEXTREL" not in headers
    # DPDK's objects come hardened, so these are looked for in the calls that our own code makes.
    calls = read("nm", "--undefined-only", *BUILD.glob("*/lib*.a.p/*.cc.o"))
    assert "__stack_chk_fail" in calls and "__glibcxx_assert_fail" in calls
    assert re.search(r"\b__\w+_chk$", calls, re.MULTILINE), "no call is fortified"


def test_a_second_installation_keeps_the_operators_file(tmp_path):
    install(tmp_path)
    only(tmp_path, "etc/quicedge/quicedge.toml").write_text("mine")
    install(tmp_path)
    assert only(tmp_path, "etc/quicedge/quicedge.toml").read_text() == "mine"


def test_the_manual_page_is_well_formed_and_has_every_command(root):
    page = subprocess.run(["groff", "-man", "-ww", "-Tascii", "-P-cbou", only(root, "quicedge.8")],
                          capture_output=True, text=True)
    assert page.stderr == "" and "run" in COMMANDS
    section = page.stdout.partition("\nCOMMANDS")[2].partition("\nOPTIONS")[0]
    assert set(COMMANDS) <= set(re.findall(r"^ {5,7}([a-z]+)\b", section, re.MULTILINE))


def test_bash_completes_commands_flags_and_versions(root):
    def complete(*words):
        script = ('source "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1));'
                  '_quicedge "$1" "${@: -1}" "${@: -2:1}"; echo "${COMPREPLY[@]}"')
        return subprocess.check_output(["bash", "-c", script, only(root, "completions/quicedge"),
                                        QUICEDGE, *words], text=True).split()

    assert complete("") == ["--help", "--version", *COMMANDS]
    assert complete("inspect", "--j") == ["--json"]
    assert complete("rollout", "add", "") == ["v1", "v2"]


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.toml")), ids=lambda path: path.name)
def test_each_example_is_valid(example, tmp_path, authority, certificate):
    shutil.copy(certificate.chain, tmp_path / "chain.pem")
    shutil.copy(certificate.key, tmp_path / "key.pem")
    shutil.copy(authority.file, tmp_path / "staff-ca.pem")
    (tmp_path / "edge.secret").write_text("5a" * 32)
    done = quicedge("check", "-c", shutil.copy(example, tmp_path))
    assert (done.returncode, done.stderr) == (0, "")
