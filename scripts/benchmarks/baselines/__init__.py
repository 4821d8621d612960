"""What the library races against: the scripts that an expert would write by hand."""
