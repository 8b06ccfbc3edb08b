"""One check and benchmark of the library on a device."""
