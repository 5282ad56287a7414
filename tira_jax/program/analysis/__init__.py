"""What can be learnt from a program: its derivatives, dependencies and features."""
