"""The `paper` scheme, as Choi et al. describe it.

An RSA signature over a perceptual hash (pHash) is embedded with the MBRS watermarking network, and
its bit errors are repaired by error painting (ERPA).
"""
