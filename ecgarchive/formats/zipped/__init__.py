"""A recording inside a zip, and giving that zip back without storing its samples twice."""
