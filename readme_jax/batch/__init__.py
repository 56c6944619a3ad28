"""Many pictures: which they are, where each goes, and how they share the cores.

`plan` turns the inputs into tasks, and `pipeline` runs a `job` on each with the `workers`. A task's
picture comes from, and goes to, one of the `locations` or one of the `shards`.
"""
