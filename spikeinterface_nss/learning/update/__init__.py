"""What every block does to the existing units: the E-step and the M-step."""
