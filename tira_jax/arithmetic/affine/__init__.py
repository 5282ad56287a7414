"""Affine arithmetic: linear bounds that remember where each error came from.

See de Figueiredo and Stolfi, Affine arithmetic: concepts and applications, 2004.
"""
