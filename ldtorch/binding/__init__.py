"""Users' arguments and functions: checked, probed and batched."""
