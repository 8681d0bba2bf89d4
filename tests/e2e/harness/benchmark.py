"""What scripts/bench-pair must print."""


def check_pair_tables(server_output, generator_output, workers):
    tables = [[[cell.strip() for cell in line.split("|")[1:-1]] for line in output.splitlines()
               if line.startswith("| ")] for output in (server_output, generator_output)]
    assert tables[0] == tables[1]
    heading, _, *lines = tables[0]
    rows = [dict(zip(heading, line)) for line in lines]
    assert [(row["IP"], int(row["Workers"])) for row in rows] == 5 * [
        (family, count + 1) for family in ("IPv4", "IPv6") for count in range(workers)]
    for row in rows:
        assert 0 <= float(row["Loss"].rstrip("%")) <= 100, row
        assert row["p99"].endswith("µs") or "connection" not in row["Work"], row
