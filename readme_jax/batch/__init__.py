"""Signing and verifying many pictures, as one lazy stream from the search to the report.

plan        turns the inputs into tasks, with `patterns`, `search`, `lists`, `outputs` and `table`
executor    runs a job on each task: `pipeline` on this machine, or `ray_executor` on a cluster
jobs        the work for one picture, which ends in one of the `rows`
receipts    let a second run skip what is done, with `ledger` and `versions`
locations   read and write a file, whether it is on a disk or at a URL
shards      tar and Parquet files of pictures, which `shard_signing` and `shard_work` go through
"""
