"""Migrations, functions and views, shipped as data."""
