"""Convolution with a point-spread function."""

# Stored pickles look for the class here.
from torchpwp._operators.blur.operator import Blur as Blur
