"""`quicedge check`, on configurations as people write them."""
import pytest

from harness.edge import quicedge

CLEAN = """[dataplane]
driver = "tap"
device = "tap0"
[[listener]]
address = "192.0.2.10:443"
[[certificate]]
chain = "chain.pem"
key = "key.pem"
[[route]]
hosts = ["B\u00dcCHER.example"]
respond = { body = "ok" }
"""


@pytest.fixture
def check(tmp_path, certificate):
    def run(text, encode=str.encode):
        for name, content in [("edge.toml", text), ("chain.pem", certificate.chain.read_text()),
                              ("key.pem", certificate.key.read_text())]:
            (tmp_path / name).write_bytes(encode(content))
        done = quicedge("check", "-c", tmp_path / "edge.toml")
        return done.returncode, done.stderr.replace(f"{tmp_path}/", "").splitlines()
    return run


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_files_saved_on_windows_read_as_clean_ones(check, encoding):
    def save(text):
        return text.replace("\n", "\r\n").encode(encoding)
    assert check(CLEAN, save) == (0, [])
    assert check(CLEAN + "pol = 1", save) == (
        2, ['edge.toml:12: error: route.pol: unknown key; did you mean "pool"?'])


def test_all_errors_are_reported_at_once_with_line_key_and_fix(check):
    text = CLEAN.replace("device", "devcie").replace(":443", "").replace("key.pem", "lost.pem")
    status, lines = check(text + "[process]\ndrain_timeout = 30s\n[admin]\n")
    assert status == 2
    assert [line.split(": ")[0:3:2] for line in lines] == [
        ["edge.toml:3", "dataplane.devcie"], ["edge.toml:5", "listener.address"],
        ["edge.toml:8", "certificate.key"], ["edge.toml:13", "drain_timeout"],
        ["edge.toml:14", "admin.address"]]
    assert all("; " in line for line in lines)


def test_an_empty_file_reports_the_missing_sections(check):
    status, lines = check("")
    assert status == 2
    assert {line.split(": ")[2] for line in lines} >= {"dataplane", "listener", "route"}


@pytest.mark.parametrize("text, cause", [
    ("#" * (5 << 20), "4 MiB"), ("a" + ".a" * 10**6 + " = 1", "levels deep"),
    ("".join(f"key{i} = 1\n" for i in range(90_000)), "more"),
    ("[[route]]\n" * 400_000, "values"), ("a = [" + "1," * 2_000_000 + "]", "values"),
], ids=["large", "deep", "many keys", "many tables", "many items"])
def test_an_oversized_file_is_rejected_with_bounded_output(check, text, cause):
    status, lines = check(text)
    assert status == 2 and len(lines) <= 101 and cause in lines[-1]


@pytest.mark.parametrize("arguments", [[], ["serve"], ["check"], ["run", "-c", "/no/such/file"],
                                       ["check", "-c", "/"], ["status", "nowhere"]])
def test_wrong_usage_has_status_2_and_a_message(arguments):
    done = quicedge(*arguments)
    assert (done.returncode, done.stdout) == (2, "") and done.stderr


@pytest.mark.parametrize("more, status, hint", [
    ('[[route]]\npath_prefix = "/admin"\nrespond = { status = 403 }', 0, "does not apply to"),
    ('response_headers.set.Location = "https://example.com$request_uri"', 0, '"$request_uri" is sent'),
    ('response_headers.set.X-Real-IP = "$remote_addr"', 0, "already in X-Forwarded-For"),
    ('[[route]]\npool = "a"\n[pool.a]\nservers = [{ address = "127.0.0.1:80", max_connections = 5 }]', 2,
     "write max_requests"),
    ('response_headers.format.X-IP = "{remote_addr}"', 2, "is not a placeholder; use {client_ip}, "),
    ('allow = ["10.0.0.0/33"]', 2, "is not an address or a prefix"),
    ('allow = []', 2, "would let nobody in"),
    ('rate_limit = { per = "1s" }', 2, "add requests = 100"),
    ('redirect = { to = "/a" }', 2, "also has respond"),
    ('methods = "GET POST"', 2, "not a method"),
    ('compress = { types = ["html"] }', 2, "not a media type"),
    ('error_pages = { 200 = "key.pem" }', 2, "from 400 to 599"),
    ('[pool.a]\nservers = "a:1"\nhealth_check = { grpc = true }', 2, "gRPC needs HTTP/2"),
    ('[tls]\ntickets = false\nearly_data = true', 2, "early data needs tickets"),
])
def test_a_habit_from_another_proxy_is_pointed_out(check, more, status, hint):
    got, (line,) = check(CLEAN + more)
    assert got == status and hint in line


def test_a_price_is_no_variable(check):
    assert check(CLEAN + 'response_headers.set.X-Price = "$5, 100%"') == (0, [])
