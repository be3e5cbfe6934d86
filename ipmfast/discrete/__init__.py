"""From a model's expressions to numbers on a mesh, and to programs of the vector machine."""
