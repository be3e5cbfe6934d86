"""What a model is, apart from any mesh: its parts, their checks, and its file.

`library` finds a model's text, and `model_file` reads that into `parts`, which are plain data. `definition` checks
those and turns them into expressions, with `scope` for the meaning of names, `laws` for the recruitment and
`stages` for classes. `matrix_model` makes the parts from projection matrices.
"""
