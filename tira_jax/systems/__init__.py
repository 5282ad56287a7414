"""Systems as users state them, and how their functions are read."""
