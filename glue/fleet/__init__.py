"""A site's link to its hub."""
