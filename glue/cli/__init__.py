"""The command line. Each module here attaches its commands to a group of `base`."""

import gc
import os
import signal
import sys

import psycopg
from dotenv import load_dotenv

from waypost import logs
from waypost.cli.base import cli
from waypost.discovery import modules_in
from waypost.errors import WaypostError
from waypost.postgres import database


def main() -> None:
    load_dotenv(".env", encoding="utf-8-sig")
    # An exception, unlike the default action, lets an embedded server be stopped.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    # What is imported stays for good, and searching it for garbage would slow every short command.
    gc.disable()
    modules_in(__name__)
    gc.freeze()
    gc.enable()
    try:
        logs.configure()
        cli(prog_name="waypost")
    except WaypostError as error:
        sys.exit(f"waypost: {error}")
    except psycopg.Error as error:
        sys.exit(f"waypost: {database.describe(error)}")
    except OSError as error:
        where = f"{os.fsdecode(error.filename)}: " if error.filename else ""
        sys.exit(f"waypost: {where}{error.strerror or error}")
