"""One module for each file format, which is imported only when a file needs it.

Each has `read(path, name, files)`, which returns the array `name` as a `Source` that stays open
until `files` closes. It may also have `write(path, result)`, `check(shape, axes)`, which refuses a
result that the format cannot hold, and `linked(path)`, which lists the files that one refers to.
"""
