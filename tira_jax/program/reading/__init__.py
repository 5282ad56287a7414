"""From a user's function to a program, rewritten so that it encloses well."""
