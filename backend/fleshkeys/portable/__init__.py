"""What the backend and the Blender add-on both need.

The build copies this package into the extension, so its modules import numpy, the standard library and one another
(by relative import) and nothing else.
"""
