"""Reads files as publishers write them and as people save them."""
