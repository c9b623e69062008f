"""Whole jobs, each behind one function and one command."""
