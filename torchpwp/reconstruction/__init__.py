"""From counts to an image: calibrate, choose, solve, diagnose."""
