"""Transitions that begin on a cycle, end on one, or cross one."""
