"""The family that every filter needs: one step, for constant linear models and sampled sensors."""
