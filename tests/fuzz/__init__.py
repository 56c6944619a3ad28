"""Seeded mutations of tiny files, fed to our own parsers: `python -m tests.fuzz --help`."""

import sys
from pathlib import Path

# As pytest does, so that the tests' own makers of files can be imported.
sys.path.append(str(Path(__file__).parents[1]))
