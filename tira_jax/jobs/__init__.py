"""What users ask for. Each job makes a plan, and runs it."""
