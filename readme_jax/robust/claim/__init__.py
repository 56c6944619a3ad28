"""The claim, which is the watermark's signed payload: its fields, versions and channel coding."""
