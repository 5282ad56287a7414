"""The kinds of value in which a program is evaluated, each a table of rules."""
