"""Columns of numbers from users' tables: text files, workbooks, and the objects of pandas and xarray.

| step | modules |
|---|---|
| what the user typed | `reference` |
| from a file to cells | `workbook`, `layout` (the header), `rows`, and `bulk` (the same cells, faster) |
| from cells to numbers and dates | `cells`, `dates` |
| the checks that all tables share | `missing`, `clock` |
| all of it together | `sheet` for files, `labelled` for objects; both give a `series.Series` |
| a projection matrix | `matrix_cells` finds its cells and names, and `matrices` checks them |
"""
