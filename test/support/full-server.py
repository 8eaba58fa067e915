"""Runs clickhouse-server or clickhouse-client from a chdb wheel.

Usage: full-server.py WHEEL_DIRECTORY server|client [the program's arguments]

The library needs Python's symbols, so only Python can load it.
"""

import ctypes
import glob
import os
import signal
import socket
import sys

PR_SET_PDEATHSIG = 1

wheel, program, *arguments = sys.argv[1:]

# A test run that is killed must not leave a server behind.
ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)

# The caller sets this only inside a UTS namespace of its own.
if os.environ.get("CHTAIL_TEST_HOSTNAME"):
    socket.sethostname(os.environ["CHTAIL_TEST_HOSTNAME"])

library = ctypes.CDLL(glob.glob(f"{wheel}/chdb/_chdb*.so")[0])
main = getattr(library, f"_Z25mainEntryClickHouse{program.capitalize()}iPPc")
argv = [os.fsencode(each) for each in ["clickhouse", *arguments]]
os._exit(main(len(argv), (ctypes.c_char_p * (len(argv) + 1))(*argv, None)))
