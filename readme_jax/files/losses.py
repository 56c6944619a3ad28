"""Notices for what a file holds that a signed copy cannot keep."""

C2PA = "the C2PA manifest is not kept: new pixels would make it invalid"
GAIN_MAP = "the HDR gain map is not kept, and no signature covers it"
OTHER_IMAGES = "the file's other images (previews, depth maps, a second view) are not kept"
VIDEO = "the motion photo's video is not kept"
