"""Keep finished work, and tell whose it is."""
