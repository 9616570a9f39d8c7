"""A result for people to read: in a terminal, a notebook, a picture or a page."""
