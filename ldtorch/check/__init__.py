"""`python -m ldtorch check`: every kind of model through every kind of call, against closed forms."""
