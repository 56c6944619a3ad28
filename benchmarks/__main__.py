"""The one entry point: `python -m benchmarks NAME ...` runs the `main` of benchmarks/NAME.py."""

import ast
import os
import sys
from importlib import import_module
from pathlib import Path


def summaries() -> dict[str, str]:
    """The first line of each benchmark's docstring. None of them is imported for this."""
    found = {}
    for path in sorted(Path(__file__).parent.glob("[!_]*.py")):
        tree = ast.parse(path.read_text("utf-8"))
        if any(isinstance(node, ast.FunctionDef) and node.name == "main" for node in tree.body):
            found[path.stem] = (ast.get_docstring(tree) or "").partition("\n")[0]
    return found


def run(arguments: list[str]) -> int:
    name, known = arguments[0] if arguments else "--help", summaries()
    if name not in known:
        asked = name in ("-h", "--help")
        lines = [] if asked else [f"there is no benchmark {name!r}"]
        lines += ["usage: python -m benchmarks NAME [--help] ...", ""]
        lines += [f"  {each:<12}{summary}" for each, summary in known.items()]
        print(*lines, sep="\n", file=sys.stdout if asked else sys.stderr)
        return 0 if asked else 2
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command sets it
    sys.argv = [f"python -m benchmarks {name}", *arguments[1:]]
    return import_module(f"benchmarks.{name}").main() or 0


if __name__ == "__main__":
    sys.exit(run(sys.argv[1:]))
