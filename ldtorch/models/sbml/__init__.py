"""Reaction networks from SBML files: the document, its formulas, its symbols and units, and the network."""
