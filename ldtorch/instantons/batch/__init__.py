"""Many instantons of one model in one call."""
