"""Readers, splits and poisoning."""
