"""Run a command, and print its CPU seconds, wall seconds and peak gigabytes.

A child's peak memory counts from its parent's, so an experiment starts its commands through this
small process. Their own output goes to standard error.
"""

import os
import sys
import time


def main(command: list[str]) -> int:
    began, to_stderr = time.perf_counter(), (os.POSIX_SPAWN_DUP2, 2, 1)
    child = os.posix_spawnp(command[0], command, os.environ, file_actions=[to_stderr])
    _, status, usage = os.wait4(child, 0)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(usage.ru_utime + usage.ru_stime, time.perf_counter() - began, peak / 1e9)
    return int(status != 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
