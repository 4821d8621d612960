"""One solve: reach the goal, minimise, rescue, verify and refine."""
