"""Records: signed C2PA manifests that each hold a small copy of a picture, and their storage."""
