"""Transmission lines and direct-current soundings."""
