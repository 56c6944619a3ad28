"""Finds where the signed picture lies in a copy that was turned, cropped or put on a page.

Start at `search.candidates`. Throughout this package, a *place* is an `Affine` map from the signed
picture, taken as a unit square, to a view's pixels. A *window* is the rectangle within a border or
a page through which the picture shows.
"""
