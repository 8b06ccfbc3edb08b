"""A PSF from a file, from a width or from the optics."""
