"""`quicedge rollout`: the steps of RFC 9368 section 5."""
import tomllib

import pytest

from harness.edge import quicedge

BOTH = ["v2", "v1"]


def follow(file, *change):
    """Takes each step as the next file, and returns the sets that it went through."""
    steps = []
    while "Nothing to do" not in (done := quicedge("rollout", *change, "-c", file)).stdout:
        assert done.returncode == 0 and f"Step {len(steps) + 1} of 3" in done.stdout, done
        assert ("wait 60 s" in done.stdout) == (len(steps) < 2)
        file.write_text(done.stdout)
        table = tomllib.loads(done.stdout)["versions"]
        assert table["prefer"] == "server"
        steps.append((table["acceptable"], table["offered"], table["fully_deployed"]))
    return steps


def test_a_version_is_added_and_removed_in_three_steps_each(tmp_path):
    file = tmp_path / "edge.toml"
    file.write_text('[versions]\nacceptable = ["v1"]\nprefer = "server"\n[dataplane]\nworkers = 1')
    assert follow(file, "add", "v2") == [
        (BOTH, ["v1"], ["v1"]), (BOTH, BOTH, ["v1"]), (BOTH, BOTH, BOTH)]
    assert follow(file, "remove", "0x00000001") == [
        (BOTH, BOTH, ["v2"]), (BOTH, ["v2"], ["v2"]), (["v2"], ["v2"], ["v2"])]


def test_a_rollout_can_be_reversed_midway_and_msl_sets_the_wait(tmp_path):
    file = tmp_path / "edge.toml"
    file.write_text('[versions]\nfully_deployed = ["v1"]')
    output = quicedge("rollout", "remove", "V2", "-c", file, "--msl", "2m").stdout
    assert "Step 2 of 3: remove v2 from offered" in output and "wait 120 s" in output


@pytest.mark.parametrize("text, arguments, cause", [
    ('[versions]\nacceptable = ["v1"]', ["remove", "v1"], "the only version offered"),
    ("", ["add", "v3"], "not a supported QUIC version"),
    ("", ["add", "v2", "--msl", "60"], "with a unit"),
    ("", ["drop", "v2"], "add,remove"),
    ('[version]\nacceptable = ["v1"]', ["add", "v2"], 'did you mean "versions"'),
    ('[versions]\nacceptable = ["v1"]\noffered = ["v2"]', ["add", "v2"], "v2 is not in acceptable"),
])
def test_a_change_that_cannot_be_made_is_refused(tmp_path, text, arguments, cause):
    file = tmp_path / "edge.toml"
    file.write_text(text)
    done = quicedge("rollout", *arguments, "-c", file)
    assert (done.returncode, done.stdout) == (2, "") and cause in done.stderr
