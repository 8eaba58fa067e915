"""Runs `clickhouse local` from a chdb-core wheel in this process, until standard input closes.

Usage: clickhouse-process.py WHEEL_DIRECTORY SERVER_DIRECTORY

The server reads the config.xml of the working directory.
"""

import os
import sys

wheel, directory = sys.argv[1:]

with open(f"{directory}/pid", "w") as file:
    file.write(str(os.getpid()))

# Importing the package would run a server for a moment, after which no other in this process writes a log.
sys.path.insert(0, f"{wheel}/chdb")
import _chdb

# A connection of chdb.connect() cannot listen.
_chdb.query(
    "SYSTEM START LISTEN HTTP; SYSTEM START LISTEN TCP; SELECT count() FROM file('/dev/stdin', LineAsString)",
    # The listeners answer in this format too, where a request names none.
    "TabSeparated",
    path=f"{directory}/db",
)
