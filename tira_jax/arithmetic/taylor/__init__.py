"""Taylor models: polynomials with a bound on their error, rounding included."""
