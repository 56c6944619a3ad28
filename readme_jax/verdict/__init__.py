"""From what the checks observed to the verdict. `policy.py` holds every rule."""
