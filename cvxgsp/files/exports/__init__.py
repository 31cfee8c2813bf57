"""Meter exports: from the roles of their columns, through one table of readings, to powers."""
