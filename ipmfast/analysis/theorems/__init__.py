"""What the papers prove of x' = Ax + b f(u, y, z) + v: equilibria, bounds and the verdict."""
