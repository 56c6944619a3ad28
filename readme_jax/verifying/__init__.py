"""Verifying a picture, in five steps that each have a file. Start at `flow.py`."""
