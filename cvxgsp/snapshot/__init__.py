"""The estimate of one snapshot: solved, checked, and in pandapower's tables."""
