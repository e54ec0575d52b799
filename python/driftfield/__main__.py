"""The `driftfield` command."""

import signal
import sys

from ._native import run_command


def main() -> None:
    # Python would hold an interrupt back until the command had finished.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(run_command(["driftfield", *sys.argv[1:]]))


if __name__ == "__main__":
    main()
