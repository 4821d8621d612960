"""The kernels of jump processes: exact events, and leaps over many."""
