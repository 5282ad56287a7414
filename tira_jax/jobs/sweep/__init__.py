"""`reach` over a grid too large for memory."""
