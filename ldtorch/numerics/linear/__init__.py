"""Structured and matrix-free linear algebra."""
