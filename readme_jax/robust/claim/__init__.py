"""What is signed, with a module for each format version, and how its bits fill the cells."""
