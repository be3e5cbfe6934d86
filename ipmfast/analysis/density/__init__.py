"""The equilibria of a model whose rates depend on the population, which no theorem gives.

Hold the densities that the rates use at some values, and the model is linear: each species has a growth rate and a
stable distribution. At an equilibrium each of those growth rates is 1, and the distributions give back the densities.
That is a few equations in a few unknowns, on any mesh.
"""
