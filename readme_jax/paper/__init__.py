"""The `paper` scheme: RSA over a pHash, through MBRS, repaired by ERPA (Choi et al.)."""
