"""Delivers alerts to people, and the change feed to other systems."""
