"""A function as a graph of operations: how it is read, rewritten and analysed."""
