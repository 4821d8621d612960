"""Mean times of transitions and exits."""
