"""Fills in the table. Progress goes to the standard error."""
import contextlib
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.e2e.harness.clients import NAME, Client
from tests.e2e.harness.network import Network
from tests.e2e.harness.pki import Authority

from .cases import CASES, NotTried
from .clients import DRIVERS
from .trial import Trial


def try_cell(folder, authority, certificate, driver, name):
    """Returns "yes", "cannot" or "FAILED", and the reason for the last two."""
    folder.mkdir()
    with (contextlib.closing(Network(folder)) as network,
          Trial(network, driver(Client(network.client, authority, certificate))) as trial):
        try:
            CASES[name][1](trial)
            verdict = "yes", None
        except NotTried as seen:
            verdict = ("cannot", driver.limits[name]) if name in driver.limits else ("FAILED", str(seen))
        except (AssertionError, OSError, ValueError, subprocess.TimeoutExpired) as error:
            verdict = "FAILED", str(error) or repr(error)
        if any(edge.stop() != 0 for edge in trial.edges):
            verdict = "FAILED", "the edge did not stop cleanly"
    return verdict


def print_table(drivers, cells):
    notes = []

    def show(driver, verdict, reason):
        if not reason:
            return verdict
        if (note := f"{driver.title}: {reason}.") not in notes:
            notes.append(note)
        return f"{verdict} ({notes.index(note) + 1})"

    columns = [[show(driver, *cell) for cell in cells[driver].values()] for driver in drivers]
    print("| |", " | ".join(f"{driver.title} {driver.version()}" for driver in drivers), "|")
    print("|---" * (len(drivers) + 1) + "|")
    for name, *row in zip(cells[drivers[0]], *columns):
        print("|", " | ".join([CASES[name][0], *row]), "|")
    print("", *(f"{number}. {note}" for number, note in enumerate(notes, 1)), sep="\n")


def main(words):
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    by_name = {driver.title.lower(): driver for driver in DRIVERS}
    if unknown := [word for word in words if word not in {**by_name, **CASES}]:
        print(f"{unknown[0]} is neither a client nor a case; see --help.", file=sys.stderr)
        return 2
    drivers = [driver for name, driver in by_name.items() if name in words] or DRIVERS
    names = [name for name in CASES if name in words] or list(CASES)

    root = Path(tempfile.mkdtemp(prefix="quicedge-interop."))
    authority = Authority(root)
    certificate = authority.issue(NAME)
    cells, failed = {driver: {} for driver in drivers}, False
    for driver, name in ((driver, name) for driver in drivers for name in names):
        folder = root / f"{driver.title}-{name}"
        verdict, reason = cells[driver][name] = try_cell(folder, authority, certificate, driver, name)
        print(f"{driver.title} {name}: {verdict}", file=sys.stderr)
        if verdict == "FAILED":
            failed = True
            print(f"  {reason}; the logs are in {folder}", file=sys.stderr)
        else:
            shutil.rmtree(folder, ignore_errors=True)
    print_table(drivers, cells)
    if not failed:
        shutil.rmtree(root, ignore_errors=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
