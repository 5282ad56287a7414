"""Choose a method for a problem, and check that it applies and can be afforded."""
