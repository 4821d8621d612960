"""The chains of jump processes: exact events, and leaps over many."""
