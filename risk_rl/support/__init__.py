"""Checks, files, pages and figures. Nothing here knows about risk."""
