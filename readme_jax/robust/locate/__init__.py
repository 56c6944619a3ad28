"""Finding the frame in a copy that was turned, cropped or put on a page."""
