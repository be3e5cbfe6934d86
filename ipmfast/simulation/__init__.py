"""Running a simulation: its start, the rounds of work, who does them, and resuming.

`launch` begins a run and `resume` takes one up again. Each makes a `job` and a store, and hands them to the `driver`.
The driver works in *rounds*, whose length `pace` sets. In a round it gives each of the `workers` one of the `tasks`:
a share of the replicates, to be taken through the round's steps. The `recorder` then writes what they bring back.
"""
