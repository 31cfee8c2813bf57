"""Proofs that no plan can be better than some value."""
