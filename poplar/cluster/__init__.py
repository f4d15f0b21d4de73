"""Runs one aggregator's heavy work on a Ray cluster. What Ray calls a node is a machine here.

The server never imports Ray, which ends any process that loses its cluster, and cannot be
interrupted while it connects. `workers`, `batch`, `private` and `child` run in the server.
`driver` and `parts` run in a child process, `host` in another, and `actor` on the cluster.
"""
