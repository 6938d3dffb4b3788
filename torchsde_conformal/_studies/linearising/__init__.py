"""What a step's Jacobian tells without sampling: its conformal defect, and exact moments."""
