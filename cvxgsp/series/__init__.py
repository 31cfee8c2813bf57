"""Estimates of many snapshots from the same meters."""
