"""The checks that compare a copy's content with what was signed. `checks.py` lists them."""
