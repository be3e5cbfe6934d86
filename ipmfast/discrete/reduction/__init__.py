"""The few Gauss nodes that give the sums over a mesh, and the grounds for trusting them.

A step sums, over each state's cells, (what arrived there) x (what leaves from there or is counted). The nodes give that
sum if both factors are smooth enough for them. So each factor is held to a standard by itself, and no combination of
years or densities has to be foreseen.

- A function of size that is known before the run is tried against the mesh's own sums: `demands`, `known`.
- One that changes from step to step has its *strain* on the nodes worked out at every step, from the structure of its
  expression: `strain`.
- `sides` lists those functions for each line of the mesh, which has one for each size and trait.
- `breaks` finds the jumps and kinks at which an axis is cut, and `search` finds pieces that meet all the demands.
"""
