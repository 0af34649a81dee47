"""The child process that does Blender's heavy work: `server` carries messages, `jobs` answers them."""
