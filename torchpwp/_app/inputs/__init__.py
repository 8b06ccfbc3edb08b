"""From the options and the files to each sample's counts, operator and model."""
