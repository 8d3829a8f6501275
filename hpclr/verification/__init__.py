"""Checks on the full matrices: of a finished solution, and of any claim that there is none."""
