"""Measurements. Each script says in its docstring how to run it."""
