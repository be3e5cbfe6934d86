"""What a model is, apart from any mesh: its parts, their checks, and its file.

`library` finds a model's text, and `model_file` reads that into `parts`, which are plain data. `definition` checks
those and turns them into expressions, in the records of `structure`. It reads the `states`, and then the `flows`
between them, with `scope` for the meaning of names, `outcomes` for what a transition does to traits, `laws` for the
recruitment and `stages` for classes. `matrix_model` makes the parts from projection matrices.
"""
