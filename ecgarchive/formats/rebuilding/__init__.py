"""Giving uploaded files back byte for byte, from their samples and what else they held."""
