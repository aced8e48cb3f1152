"""Run each snippet in a fork of an interpreter that has already imported dfbm and its libraries.

Importing takes most of a snippet's time. A fork still starts with no names and an empty folder, but
it cannot show that a snippet forgot to import a submodule; a new interpreter does.
"""

import json
import os
import subprocess
import sys
import types

from docs._tools.snippets import ROOT, environment


class ForkingRunner:
    def __init__(self):
        self._server = subprocess.Popen(
            [sys.executable, "-c", "from tests.docs.forking import serve; serve()"],
            cwd=ROOT,
            env=environment(),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def run(self, snippet, folder):
        """Return all that a Python snippet printed, as `Snippet.run` does."""
        log = folder.with_suffix(".log")
        print(
            json.dumps([snippet.code, str(folder), str(log)]), file=self._server.stdin, flush=True
        )
        status = int(self._server.stdout.readline())
        printed = log.read_text(encoding="utf-8")
        if status:
            raise RuntimeError(f"the snippet at {snippet.place} failed:\n{printed}")
        return printed

    def close(self):
        self._server.communicate()


def _run_as_main(code, folder, log):
    os.chdir(folder)
    output = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(output, 1)
    os.dup2(output, 2)
    sys.modules["__main__"] = main = types.ModuleType("__main__")
    exec(code, vars(main))


def serve():
    """Fork for each line of standard input, and answer with the exit status."""
    import matplotlib.pyplot  # noqa: F401

    import dfbm
    import tests.kernels.preload  # noqa: F401

    for name in dfbm.__all__:
        getattr(dfbm, name)
    for line in sys.stdin:
        child = os.fork()
        if not child:
            _run_as_main(*json.loads(line))
            return
        print(os.waitpid(child, 0)[1], flush=True)
