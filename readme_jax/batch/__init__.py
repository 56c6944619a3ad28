"""Many files: which they are, where each goes, and how they share the cores."""
