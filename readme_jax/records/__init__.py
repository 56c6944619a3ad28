"""Records: C2PA manifests that hold the signer's reference copy, their store, and lookups."""
