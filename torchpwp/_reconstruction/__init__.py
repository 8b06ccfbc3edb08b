"""From counts to an image in one call, with a prior that is given, named or chosen."""
