"""The checks on content, a module for each. `checks.py` lists them."""
