"""Search a box: by ascent from inside, and by branch and bound from outside."""
