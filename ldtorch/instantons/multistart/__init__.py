"""The search for all the minimisers that matter."""
