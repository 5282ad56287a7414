"""Taylor models: polynomials with a bound on their error, rounding included.

See Makino and Berz, Taylor models and other validated functional inclusion methods, 2003.
"""
