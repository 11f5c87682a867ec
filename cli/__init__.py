"""The `evosls` command."""

from __future__ import annotations

import gc
import json
import os
import sys
from collections.abc import Sequence

from ..dsl.errors import Error
from . import commands
from .arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    gc.freeze()  # the imported modules never become garbage, and sweeping them takes a tenth of a short run
    arguments = parser().parse_args(argv)
    try:
        getattr(commands, arguments.command)(arguments)
        sys.stdout.flush()
    except Error as error:
        print(error, file=sys.stderr)
        if getattr(arguments, "json", False):
            print(json.dumps({"status": error.status, "cost": None, "message": error.message, "help": error.help}))
        return error.exit_status
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would report the same pipe again on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
