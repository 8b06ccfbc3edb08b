"""Read and write arrays and scan geometries in the supported file formats."""
