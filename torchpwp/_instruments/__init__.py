"""From a file and its calibration to a model, and from the result to files. Nothing prints."""
