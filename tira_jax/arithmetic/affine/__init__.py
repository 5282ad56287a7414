"""Affine arithmetic: linear bounds that remember where each error came from."""
