"""The mathematics, in array API code alone."""
