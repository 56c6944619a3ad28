"""Traces a cropped or degraded copy to the signed picture that it came from.

SIFT keypoints find the picture's stored record, and what is left of the watermark confirms it.
"""
