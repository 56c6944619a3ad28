"""Key files, and the ids that name keys."""
