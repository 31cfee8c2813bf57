"""Readings: their table and files, how to simulate them, and how they depend on the state."""
