"""Jobs built on `reach`: tubes, boxes to a tolerance, and proofs of safety."""
