"""The values that checks return. They state facts about a copy, and know nothing of verdicts."""
